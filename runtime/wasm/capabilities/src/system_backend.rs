//! Carries out guests' granted calls on the real file systems, programs, servers and collectors.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox. A *round* is one call of a collector.

use std::error::Error;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_message::Message;
use ccrt_system::{CommandError, CommandLimits, run_command};
use reqwest::{Client, Method, RequestBuilder};

use crate::{
    CallLimits, CapabilityBackend, CapabilityError, CapabilityErrorKind, FileSystemSpace, GrantedCommand,
    GuestHttpRequest, GuestHttpResponse, LatestRounds, ProgramOutput,
};

/// The [`CapabilityBackend`] for production, which carries out calls on the real node and its network.
///
/// A thread that makes a call over the network must have entered a Tokio runtime.
#[derive(Default)]
pub struct SystemBackend {
    /// The place where the native collectors publish their rounds.
    pub latest_rounds: LatestRounds,
    // Each client is made at its first use. There are two because only HTTPS needs the system's certificates.
    http_client: OnceLock<Result<Client, CapabilityError>>,
    https_client: OnceLock<Result<Client, CapabilityError>>,
}

impl SystemBackend {
    fn client_for(&self, url: &str) -> Result<&Client, CapabilityError> {
        let uses_tls = url.starts_with("https:");
        let client = if uses_tls { &self.https_client } else { &self.http_client };
        client.get_or_init(|| new_client(uses_tls)).as_ref().map_err(CapabilityError::clone)
    }
}

impl CapabilityBackend for SystemBackend {
    fn statfs(&self, _path: &str, opened: &Path) -> Result<FileSystemSpace, CapabilityError> {
        let space = rustix::fs::statvfs(opened).map_err(std::io::Error::from)?;
        Ok(FileSystemSpace {
            total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
            free_bytes: space.f_bfree.saturating_mul(space.f_frsize),
            available_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            total_files: space.f_files,
            free_files: space.f_ffree,
        })
    }

    fn run(&self, _name: &str, command: &GrantedCommand, limits: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        let mut program = Command::new(&command.program);
        program.args(&command.arguments);
        let command_limits = CommandLimits { time: limits.time, output: limits.bytes };

        match run_command(program, command.input.as_bytes(), command_limits) {
            Ok(finished) => {
                let exit_code = match finished.status.code() {
                    Some(code) => code,
                    // As in a shell, a program that a signal has ended gets 128 plus the signal's number.
                    None => 128 + finished.status.signal().unwrap_or(0),
                };
                Ok(ProgramOutput { exit_code, output: finished.stdout, errors: finished.stderr })
            }
            Err(CommandError::Io(error)) => Err(CapabilityError::from(error).with_subject(&command.program)),
            Err(CommandError::TooMuchOutput(limit)) => Err(CapabilityError::too_large(limit)),
            Err(error) => Err(CapabilityError::new(CapabilityErrorKind::TimedOut, error)),
        }
    }

    fn fetch(&self, request: &GuestHttpRequest, limits: CallLimits) -> Result<GuestHttpResponse, CapabilityError> {
        let client = self.client_for(&request.url)?;
        let method = request.method.parse::<Method>().map_err(CapabilityError::other)?;
        let mut builder = client.request(method, &request.url);
        for (name, value) in &request.headers {
            builder = builder.header(name, value);
        }
        block_on_with_timeout(limits.time, send_request(builder.body(request.body.clone()), limits.bytes))
    }

    fn connect(&self, host: &str, port: u16, timeout: Duration) -> Result<(), CapabilityError> {
        block_on_with_timeout(timeout, async {
            tokio::net::TcpStream::connect((host, port)).await?;
            Ok(())
        })
    }

    fn readings(&self, collector: &str, timeout: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        let round = self.latest_rounds.latest(collector, timeout);
        round.ok_or_else(|| CapabilityError::new(CapabilityErrorKind::NotFound, "it has no readings"))
    }
}

fn new_client(uses_tls: bool) -> Result<Client, CapabilityError> {
    // A proxy or a redirect would lead past the grant. No connection is kept, so that a health check connects anew.
    let mut builder = Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_max_idle_per_host(0)
        .user_agent(concat!("ccrt/", env!("CARGO_PKG_VERSION")));
    if !uses_tls {
        builder = builder.tls_certs_only([]);
    }
    builder.build().map_err(innermost_cause)
}

/// Sends `request`, and reads a response whose body has at most `max_bytes`.
async fn send_request(request: RequestBuilder, max_bytes: usize) -> Result<GuestHttpResponse, CapabilityError> {
    let mut response = request.send().await.map_err(innermost_cause)?;
    let status = response.status().as_u16();
    let mut headers = Vec::new();
    for (name, value) in response.headers() {
        headers.push((name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()));
    }

    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(innermost_cause)? {
        if body.len() + chunk.len() > max_bytes {
            return Err(CapabilityError::too_large(max_bytes));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(GuestHttpResponse { status, headers, body })
}

/// Returns the innermost cause of `error`. Only that says what happened, and it doesn't repeat a password in the URL.
fn innermost_cause(error: reqwest::Error) -> CapabilityError {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    CapabilityError::other(cause)
}

/// Runs `work` with the Tokio runtime that this thread has entered, and gives up after `timeout`.
fn block_on_with_timeout<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, CapabilityError>>,
) -> Result<T, CapabilityError> {
    let runtime = tokio::runtime::Handle::try_current().map_err(CapabilityError::other)?;
    match runtime.block_on(async { tokio::time::timeout(timeout, work).await }) {
        Ok(result) => result,
        Err(_) => Err(CapabilityError::new(CapabilityErrorKind::TimedOut, format!("no answer within {timeout:.1?}"))),
    }
}
