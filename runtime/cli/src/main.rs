//! The binary `runtime`. It only wires the other crates to the command line.

mod arguments;
mod collectors;
mod columns;
mod daemon;
mod dotenv;
mod guest;
mod keys;
mod logging;
mod manual;
mod module;
mod process;
mod remote;
mod run;
mod screen;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "store")]
mod serving;
#[cfg(feature = "slurm")]
mod slurm;
#[cfg(feature = "store")]
mod store;
#[cfg(feature = "store")]
mod store_sink;
mod surroundings;
mod tap;
mod test_guest;
mod top;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use arguments::Command;
use ccrt_api::AdminClientError;
use ccrt_api::fleet::RolloutError;

/// How a command that could start has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Success,
    /// Some input was refused or lost, or a test failed.
    Flawed,
}

impl Verdict {
    fn success_if(success: bool) -> Self {
        if success { Self::Success } else { Self::Flawed }
    }
}

fn main() -> ExitCode {
    let arguments = arguments::parse();
    #[cfg(feature = "slurm")]
    let arguments = slurm::with_debug_level(arguments);
    let result = logging::start(&arguments.logging).and_then(|()| match arguments.command {
        Command::Run(options) => run::run(&options),
        Command::Check(options) => run::check(&options),
        Command::Process(options) => process::process(&options),
        Command::TestGuest(options) => test_guest::test_guest(&options),
        Command::Guest(command) => guest::guest(&command),
        Command::Collectors(options) => collectors::collectors(&options),
        Command::LikwidGroup(options) => collectors::likwid_group(&options),
        Command::Module(command) => module::module(&command),
        Command::Tap(options) => tap::tap(&options),
        Command::Top(options) => top::top(&options),
        #[cfg(feature = "store")]
        Command::Store(options) => store::store(&options),
        #[cfg(feature = "server")]
        Command::Server(options) => server::server(&options),
        #[cfg(feature = "server")]
        Command::User(options) => server::user::user(&options),
        #[cfg(feature = "server")]
        Command::Archive(command) => server::archive::archive(&command),
        #[cfg(feature = "slurm")]
        Command::Slurm(options) => slurm::slurm(&options),
        Command::Keys(options) => keys::keys(&options),
        Command::Token(options) => keys::token(&options),
        Command::Manual(options) => manual::manual(&options),
        Command::Completions(options) => manual::completions(&options),
        Command::SendToGanglia => {
            ccrt_sinks::serve_ganglia().map(|()| Verdict::Success).map_err(|error| anyhow!("{error}"))
        }
        Command::ServeLikwid => ccrt_collectors::serve_likwid().map(|()| Verdict::Success).map_err(Into::into),
        Command::CompileModule => std::process::exit(ccrt_sandbox::serve_compilation().into()),
    });
    match result {
        Ok(Verdict::Success) => ExitCode::SUCCESS,
        Ok(Verdict::Flawed) => ExitCode::from(1),
        Err(error) => {
            logging::fatal(&arguments.logging, &error);
            let is_refusal = matches!(error.downcast_ref(), Some(AdminClientError::Refused(_)))
                || matches!(error.downcast_ref(), Some(RolloutError::Refused(_)));
            ExitCode::from(if is_refusal { 1 } else { 2 })
        }
    }
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let file = std::fs::File::open(path).with_context(|| format!("can't read {}", path.display()))?;
    Ok(ccrt_config::read_text(path, file)?)
}

/// Writes to stdout, whose reader may have left.
fn print(text: &str) -> anyhow::Result<()> {
    match std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
