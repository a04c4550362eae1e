//! The binary `runtime`. It only wires the other crates to the command line.

mod arguments;
mod guest;
mod logging;
mod process;
mod run;
mod surroundings;
mod test_guest;

use std::process::ExitCode;

use arguments::Command;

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
    let result = logging::start(&arguments.logging).and_then(|()| match arguments.command {
        Command::Run(options) => run::run(&options),
        Command::Check(options) => run::check(&options),
        Command::Process(options) => process::process(&options),
        Command::TestGuest(options) => test_guest::test_guest(&options),
        Command::Guest(command) => guest::guest(&command),
        Command::CompileModule => std::process::exit(ccrt_sandbox::serve_compilation().into()),
    });
    match result {
        Ok(Verdict::Success) => ExitCode::SUCCESS,
        Ok(Verdict::Flawed) => ExitCode::from(1),
        Err(error) => {
            logging::fatal(&arguments.logging, &error);
            ExitCode::from(2)
        }
    }
}

/// Writes to stdout, whose reader may have left.
fn print(text: &str) -> anyhow::Result<()> {
    match std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
