//! The interfaces that need a grant: `files`, `commands`, `http`, `tcp` and `readings`.
//!
//! This file sets each call's limits and converts the types. The crate `ccrt_capabilities` checks the grants.
//!
//! A *guest* is a running WebAssembly module. A *grant* is the operator's permission for it to reach something outside
//! the sandbox.

use std::time::Duration;

use ccrt_capabilities::{CallLimits, CapabilityError, CapabilityErrorKind, GuestCapabilities, GuestHttpRequest};

use super::GuestHostState;
use crate::bindings::log::Level;
use crate::bindings::{capability, commands, files, http, readings, tcp, types};
use crate::convert::message_to_wit;

impl GuestHostState {
    /// Makes `call` within the guest's limits, and within `timeout_ms` if the guest has given one.
    ///
    /// The call ends a tenth of the guest's deadline early, so that the guest has time to report a timeout.
    fn call_capability<T>(
        &mut self,
        timeout_ms: Option<u32>,
        call: impl FnOnce(&mut GuestCapabilities, CallLimits) -> Result<T, CapabilityError>,
    ) -> Result<T, capability::Error> {
        let mut time = self.time_left().saturating_sub(self.call_deadline / 10);
        if let Some(timeout_ms) = timeout_ms {
            time = time.min(Duration::from_millis(timeout_ms.into()));
        }
        if time.is_zero() {
            let message = "there is no time left (limits.call)".to_owned();
            return Err(capability::Error { kind: capability::ErrorKind::TimedOut, message });
        }

        let result = call(&mut self.persistent.capabilities, CallLimits { time, bytes: self.input_limit });
        result.map_err(|error| self.report_error(error))
    }

    /// Converts an error for the guest, and counts and logs it if it is a refusal.
    pub(super) fn report_error(&mut self, error: CapabilityError) -> capability::Error {
        if error.kind == CapabilityErrorKind::Denied {
            self.persistent.denied_calls += 1;
            self.persistent.log.write_from_host(Level::Warn, format_args!("{error}"));
        }
        error_to_wit(error)
    }
}

fn error_to_wit(error: CapabilityError) -> capability::Error {
    let kind = match error.kind {
        CapabilityErrorKind::Denied => capability::ErrorKind::Denied,
        CapabilityErrorKind::NotFound => capability::ErrorKind::NotFound,
        CapabilityErrorKind::TimedOut => capability::ErrorKind::TimedOut,
        CapabilityErrorKind::TooLarge => capability::ErrorKind::TooLarge,
        CapabilityErrorKind::Other => capability::ErrorKind::Other,
    };
    capability::Error { kind, message: error.message }
}

impl capability::Host for GuestHostState {}

impl files::Host for GuestHostState {
    fn read(&mut self, path: String) -> Result<Vec<u8>, capability::Error> {
        self.call_capability(None, |capabilities, limits| capabilities.read(&path, limits))
    }

    fn list_folder(&mut self, path: String) -> Result<Vec<String>, capability::Error> {
        self.call_capability(None, |capabilities, limits| capabilities.list_folder(&path, limits))
    }

    fn statfs(&mut self, path: String) -> Result<files::Space, capability::Error> {
        // The call gets a quarter of the time, so that one dead mount leaves time for the others.
        let space = self.call_capability(None, |capabilities, limits| capabilities.statfs(&path, limits.time / 4))?;
        Ok(files::Space {
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            available_bytes: space.available_bytes,
            total_files: space.total_files,
            free_files: space.free_files,
        })
    }
}

impl commands::Host for GuestHostState {
    fn run(&mut self, name: String) -> Result<commands::Finished, capability::Error> {
        let finished = self.call_capability(None, |capabilities, limits| capabilities.run(&name, limits))?;
        Ok(commands::Finished { exit_code: finished.exit_code, output: finished.output, errors: finished.errors })
    }
}

impl http::Host for GuestHostState {
    fn send(&mut self, request: http::Request) -> Result<http::Response, capability::Error> {
        let http::Request { method, url, headers, body, timeout_ms } = request;
        let headers = headers.into_iter().map(|header| (header.name, header.value)).collect();
        let request = GuestHttpRequest { method, url, headers, body };

        let response = self.call_capability(timeout_ms, |capabilities, limits| capabilities.send(request, limits))?;
        let headers = response.headers.into_iter().map(|(name, value)| http::Header { name, value }).collect();
        Ok(http::Response { status: response.status, headers, body: response.body })
    }
}

impl tcp::Host for GuestHostState {
    fn probe(&mut self, host: String, port: u16, timeout_ms: Option<u32>) -> Result<(), capability::Error> {
        self.call_capability(timeout_ms, |capabilities, limits| capabilities.probe(&host, port, limits.time))
    }
}

impl readings::Host for GuestHostState {
    fn latest(&mut self, collector: String) -> Result<Vec<types::Message>, capability::Error> {
        let round =
            self.call_capability(None, |capabilities, limits| capabilities.readings(&collector, limits.time))?;
        Ok(round.iter().map(|message| message_to_wit(message.series(), message.values(), message.time)).collect())
    }
}
