//! The imports that need a grant. The checks are in `ccrt_capabilities`.

use std::time::Duration;

use ccrt_capabilities::{CallLimits, CapabilityError, CapabilityErrorKind, GuestCapabilities, GuestHttpRequest};

use crate::bindings::log::Level;
use crate::bindings::{capability, commands, files, http, readings, tcp, types};
use crate::convert::message_to_wit;
use crate::host::HostState;

type Answer<T> = Result<T, capability::Error>;

impl HostState {
    /// A call leaves the guest a tenth of its time, in which to report that it timed out.
    fn reach<T>(
        &mut self,
        timeout_ms: Option<u32>,
        call: impl FnOnce(&mut GuestCapabilities, CallLimits) -> Result<T, CapabilityError>,
    ) -> Answer<T> {
        let left = self.time_left().saturating_sub(self.call.1 / 10);
        let time = timeout_ms.map_or(left, |timeout| left.min(Duration::from_millis(timeout.into())));
        let result = match time.is_zero() {
            true => Err(CapabilityError::new(CapabilityErrorKind::TimedOut, "there is no time left (limits.call)")),
            false => call(&mut self.lasting.access, CallLimits { time, bytes: self.input_limit }),
        };
        result.map_err(|CapabilityError { kind, message }| {
            let kind = match kind {
                CapabilityErrorKind::Denied => {
                    self.lasting.denied += 1;
                    self.lasting.log.host_says(Level::Warn, format_args!("{message}"));
                    capability::ErrorKind::Denied
                }
                CapabilityErrorKind::NotFound => capability::ErrorKind::NotFound,
                CapabilityErrorKind::TimedOut => capability::ErrorKind::TimedOut,
                CapabilityErrorKind::TooLarge => capability::ErrorKind::TooLarge,
                CapabilityErrorKind::Other => capability::ErrorKind::Other,
            };
            capability::Error { kind, message }
        })
    }
}

impl capability::Host for HostState {}

impl files::Host for HostState {
    fn read(&mut self, path: String) -> Answer<Vec<u8>> {
        self.reach(None, |access, budget| access.read(&path, budget))
    }

    fn list_folder(&mut self, path: String) -> Answer<Vec<String>> {
        self.reach(None, |access, budget| access.list_folder(&path, budget))
    }

    fn statfs(&mut self, path: String) -> Answer<files::Space> {
        // One dead mount must leave time for the others.
        let ccrt_capabilities::FileSystemSpace { total_bytes, free_bytes, available_bytes, total_files, free_files } =
            self.reach(None, |access, budget| access.statfs(&path, budget.time / 4))?;
        Ok(files::Space { total_bytes, free_bytes, available_bytes, total_files, free_files })
    }
}

impl commands::Host for HostState {
    fn run(&mut self, name: String) -> Answer<commands::Finished> {
        let ccrt_capabilities::ProgramOutput { exit_code, output, errors } =
            self.reach(None, |access, budget| access.run(&name, budget))?;
        Ok(commands::Finished { exit_code, output, errors })
    }
}

impl http::Host for HostState {
    fn send(
        &mut self,
        http::Request { method, url, headers, body, timeout_ms }: http::Request,
    ) -> Answer<http::Response> {
        let request = GuestHttpRequest {
            method,
            url,
            headers: headers.into_iter().map(|header| (header.name, header.value)).collect(),
            body,
        };
        let response = self.reach(timeout_ms, |access, budget| access.send(request, budget))?;
        let headers = response.headers.into_iter().map(|(name, value)| http::Header { name, value }).collect();
        Ok(http::Response { status: response.status, headers, body: response.body })
    }
}

impl tcp::Host for HostState {
    fn probe(&mut self, host: String, port: u16, timeout_ms: Option<u32>) -> Answer<()> {
        self.reach(timeout_ms, |access, budget| access.probe(&host, port, budget.time))
    }
}

impl readings::Host for HostState {
    fn latest(&mut self, collector: String) -> Answer<Vec<types::Message>> {
        let round = self.reach(None, |access, budget| access.readings(&collector, budget.time))?;
        Ok(round.iter().map(|message| message_to_wit(message.series(), message.values(), message.time)).collect())
    }
}
