//! The real programs, servers and collectors.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ccrt_message::Message;
use ccrt_system::{CommandError, CommandLimits};
use reqwest::Client;

use crate::{Board, Budget, Command, Error, ErrorKind, Finished, Outside, Request, Response, Space};

/// The node and its network. Calls over the network need a Tokio runtime to have been entered.
#[derive(Default)]
pub struct Real {
    /// Where the native collectors post their rounds.
    pub board: Board,
    /// Without and with TLS, which alone needs the system's certificates.
    clients: [OnceLock<Result<Client, Error>>; 2],
}

impl Outside for Real {
    fn statfs(&self, _: &str, opened: &Path) -> Result<Space, Error> {
        let space = rustix::fs::statvfs(opened).map_err(std::io::Error::from)?;
        let [total_bytes, free_bytes, available_bytes] =
            [space.f_blocks, space.f_bfree, space.f_bavail].map(|blocks| blocks.saturating_mul(space.f_frsize));
        Ok(Space { total_bytes, free_bytes, available_bytes, total_files: space.f_files, free_files: space.f_ffree })
    }

    fn run(&self, _: &str, command: &Command, budget: Budget) -> Result<Finished, Error> {
        let mut program = std::process::Command::new(&command.program);
        program.args(&command.arguments);
        match ccrt_system::run_command(
            program,
            command.input.as_bytes(),
            CommandLimits { time: budget.time, output: budget.bytes },
        ) {
            Ok(finished) => {
                let exit_code = finished.status.code().unwrap_or_else(|| 128 + finished.status.signal().unwrap_or(0));
                Ok(Finished { exit_code, output: finished.stdout, errors: finished.stderr })
            }
            Err(CommandError::Io(error)) => Err(Error::from(error).about(&command.program)),
            Err(CommandError::TooMuchOutput(limit)) => Err(Error::too_large(limit)),
            Err(error) => Err(Error::new(ErrorKind::TimedOut, error)),
        }
    }

    fn fetch(&self, request: &Request, budget: Budget) -> Result<Response, Error> {
        let secure = request.url.starts_with("https:");
        let client = self.clients[usize::from(secure)].get_or_init(|| client(secure)).as_ref().map_err(Error::clone)?;
        let method = request.method.parse().map_err(|error| Error::new(ErrorKind::Other, error))?;
        let headers = request.headers.iter();
        let builder =
            headers.fold(client.request(method, &request.url), |builder, (name, value)| builder.header(name, value));
        within(budget.time, async {
            let mut reply = builder.body(request.body.clone()).send().await.map_err(explain)?;
            let header = |(name, value): (&reqwest::header::HeaderName, &reqwest::header::HeaderValue)| {
                (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
            };
            let mut response = Response {
                status: reply.status().as_u16(),
                headers: reply.headers().iter().map(header).collect(),
                body: Vec::new(),
            };
            while let Some(piece) = reply.chunk().await.map_err(explain)? {
                if response.body.len() + piece.len() > budget.bytes {
                    return Err(Error::too_large(budget.bytes));
                }
                response.body.extend_from_slice(&piece);
            }
            Ok(response)
        })
    }

    fn connect(&self, host: &str, port: u16, time: Duration) -> Result<(), Error> {
        within(time, async { Ok(tokio::net::TcpStream::connect((host, port)).await.map(drop)?) })
    }

    fn readings(&self, collector: &str, time: Duration) -> Result<Arc<[Message]>, Error> {
        self.board.latest(collector, time).ok_or_else(|| Error::new(ErrorKind::NotFound, "it has no readings"))
    }
}

fn client(secure: bool) -> Result<Client, Error> {
    // A proxy or a redirect would lead past the grant, and a health check should connect anew.
    let builder = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(0);
    let builder = builder.user_agent(concat!("ccrt/", env!("CARGO_PKG_VERSION")));
    if secure { builder } else { builder.tls_certs_only([]) }.build().map_err(explain)
}

/// Only the innermost error says what happened, and it doesn't repeat a password in the address.
fn explain(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    Error::new(ErrorKind::Other, causes.last().unwrap_or(&error))
}

fn within<T>(time: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let runtime = tokio::runtime::Handle::try_current().map_err(|error| Error::new(ErrorKind::Other, error))?;
    let timed_out = |_| Error::new(ErrorKind::TimedOut, format_args!("no answer within {time:.1?}"));
    runtime.block_on(async { tokio::time::timeout(time, work).await }).map_err(timed_out)?
}
