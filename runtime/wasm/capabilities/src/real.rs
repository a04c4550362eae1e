//! The real programs, servers and collectors.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_message::Message;
use ccrt_system::{CommandError, CommandLimits};
use reqwest::Client;

use crate::{
    CallLimits, CapabilityBackend, CapabilityError, CapabilityErrorKind, FileSystemSpace, GrantedCommand,
    GuestHttpRequest, GuestHttpResponse, LatestRounds, ProgramOutput,
};

/// The node and its network. Calls over the network need a Tokio runtime to have been entered.
#[derive(Default)]
pub struct SystemBackend {
    /// Where the native collectors post their rounds.
    pub board: LatestRounds,
    /// Without and with TLS, which alone needs the system's certificates.
    clients: [OnceLock<Result<Client, CapabilityError>>; 2],
}

impl CapabilityBackend for SystemBackend {
    fn statfs(&self, _: &str, opened: &Path) -> Result<FileSystemSpace, CapabilityError> {
        let space = rustix::fs::statvfs(opened).map_err(std::io::Error::from)?;
        let [total_bytes, free_bytes, available_bytes] =
            [space.f_blocks, space.f_bfree, space.f_bavail].map(|blocks| blocks.saturating_mul(space.f_frsize));
        Ok(FileSystemSpace {
            total_bytes,
            free_bytes,
            available_bytes,
            total_files: space.f_files,
            free_files: space.f_ffree,
        })
    }

    fn run(&self, _: &str, command: &GrantedCommand, budget: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        let mut program = std::process::Command::new(&command.program);
        program.args(&command.arguments);
        match ccrt_system::run_command(
            program,
            command.input.as_bytes(),
            CommandLimits { time: budget.time, output: budget.bytes },
        ) {
            Ok(finished) => {
                let exit_code = finished.status.code().unwrap_or_else(|| 128 + finished.status.signal().unwrap_or(0));
                Ok(ProgramOutput { exit_code, output: finished.stdout, errors: finished.stderr })
            }
            Err(CommandError::Io(error)) => Err(CapabilityError::from(error).about(&command.program)),
            Err(CommandError::TooMuchOutput(limit)) => Err(CapabilityError::too_large(limit)),
            Err(error) => Err(CapabilityError::new(CapabilityErrorKind::TimedOut, error)),
        }
    }

    fn fetch(&self, request: &GuestHttpRequest, budget: CallLimits) -> Result<GuestHttpResponse, CapabilityError> {
        let secure = request.url.starts_with("https:");
        let client = self.clients[usize::from(secure)]
            .get_or_init(|| client(secure))
            .as_ref()
            .map_err(CapabilityError::clone)?;
        let method = request.method.parse().map_err(|error| CapabilityError::new(CapabilityErrorKind::Other, error))?;
        let headers = request.headers.iter();
        let builder =
            headers.fold(client.request(method, &request.url), |builder, (name, value)| builder.header(name, value));
        within(budget.time, async {
            let mut reply = builder.body(request.body.clone()).send().await.map_err(explain)?;
            let header = |(name, value): (&reqwest::header::HeaderName, &reqwest::header::HeaderValue)| {
                (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
            };
            let mut response = GuestHttpResponse {
                status: reply.status().as_u16(),
                headers: reply.headers().iter().map(header).collect(),
                body: Vec::new(),
            };
            while let Some(piece) = reply.chunk().await.map_err(explain)? {
                if response.body.len() + piece.len() > budget.bytes {
                    return Err(CapabilityError::too_large(budget.bytes));
                }
                response.body.extend_from_slice(&piece);
            }
            Ok(response)
        })
    }

    fn connect(&self, host: &str, port: u16, time: Duration) -> Result<(), CapabilityError> {
        within(time, async { Ok(tokio::net::TcpStream::connect((host, port)).await.map(drop)?) })
    }

    fn readings(&self, collector: &str, time: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        self.board
            .latest(collector, time)
            .ok_or_else(|| CapabilityError::new(CapabilityErrorKind::NotFound, "it has no readings"))
    }
}

fn client(secure: bool) -> Result<Client, CapabilityError> {
    // A proxy or a redirect would lead past the grant, and a health check should connect anew.
    let builder = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(0);
    let builder = builder.user_agent(concat!("ccrt/", env!("CARGO_PKG_VERSION")));
    if secure { builder } else { builder.tls_certs_only([]) }.build().map_err(explain)
}

/// Only the innermost error says what happened, and it doesn't repeat a password in the address.
fn explain(error: reqwest::Error) -> CapabilityError {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    CapabilityError::new(CapabilityErrorKind::Other, causes.last().unwrap_or(&error))
}

fn within<T>(time: Duration, work: impl Future<Output = Result<T, CapabilityError>>) -> Result<T, CapabilityError> {
    let runtime = tokio::runtime::Handle::try_current()
        .map_err(|error| CapabilityError::new(CapabilityErrorKind::Other, error))?;
    let timed_out =
        |_| CapabilityError::new(CapabilityErrorKind::TimedOut, format_args!("no answer within {time:.1?}"));
    runtime.block_on(async { tokio::time::timeout(time, work).await }).map_err(timed_out)?
}
