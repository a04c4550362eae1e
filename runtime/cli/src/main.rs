//! The binary `runtime`. It only wires the other crates to the command line.
//!
//! [`arguments`] parses the command line, and [`dispatch`] calls the module of the chosen subcommand.
//!
//! The doc comments of clap's fields and variants are the text of `--help` and of the manual pages.
//! Those of its structs and enums aren't shown, because each subcommand's own comment replaces them.

mod agent_config;
mod agent_connection;
mod arguments;
mod collectors;
mod columns;
mod dotenv;
mod go_flags;
mod guest;
mod key_file;
mod keys;
mod logging;
mod manual;
mod module;
mod outcome;
mod process;
mod process_context;
mod run;
mod schema;
mod screen;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "store")]
mod serving;
mod signals;
#[cfg(feature = "slurm")]
mod slurm;
#[cfg(feature = "store")]
mod store;
#[cfg(feature = "store")]
mod store_sink;
mod systemd;
mod tap;
mod test_guest;
mod text_io;
mod top;
mod value_parsers;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::CommandFactory;

use crate::arguments::{RuntimeArgs, RuntimeCommand};
use crate::outcome::CommandOutcome;

fn main() -> ExitCode {
    let args = arguments::parse();
    match dispatch(&args) {
        Ok(outcome) => outcome.exit_code(),
        Err(error) => {
            logging::report_fatal_error(&args.logging, &error);
            outcome::exit_code_for_error(&error)
        }
    }
}

/// Starts the log, and runs the chosen subcommand.
fn dispatch(args: &RuntimeArgs) -> Result<CommandOutcome> {
    logging::start(&args.logging)?;
    match &args.command {
        RuntimeCommand::Run(args) => run::run(args),
        RuntimeCommand::Check(args) => run::check(args),
        RuntimeCommand::Schema(args) => schema::schema(args),
        RuntimeCommand::Process(args) => process::process(args),
        RuntimeCommand::TestGuest(args) => test_guest::test_guest(args),
        RuntimeCommand::Guest(command) => guest::guest(command),
        RuntimeCommand::Collectors(args) => collectors::collectors(args),
        RuntimeCommand::LikwidGroup(args) => collectors::likwid_group(args),
        RuntimeCommand::Module(command) => module::module(command),
        RuntimeCommand::Tap(args) => tap::tap(args),
        RuntimeCommand::Top(args) => top::top(args),
        #[cfg(feature = "store")]
        RuntimeCommand::Store(args) => store::store(args),
        #[cfg(feature = "server")]
        RuntimeCommand::Server(args) => server::server(args),
        #[cfg(feature = "server")]
        RuntimeCommand::User(args) => server::user::user(args),
        #[cfg(feature = "server")]
        RuntimeCommand::Archive(command) => server::archive::archive(command),
        #[cfg(feature = "slurm")]
        RuntimeCommand::Slurm(args) => slurm::slurm(args),
        RuntimeCommand::Keys(args) => keys::keys(args),
        RuntimeCommand::Token(args) => keys::token(args),
        RuntimeCommand::Manual(args) => manual::manual(args, RuntimeArgs::command()),
        RuntimeCommand::Completions(args) => manual::completions(args, &RuntimeArgs::command()),
        RuntimeCommand::SendToGanglia => {
            ccrt_sinks::serve_ganglia().map_err(|error| anyhow!("{error}"))?;
            Ok(CommandOutcome::Success)
        }
        RuntimeCommand::ServeLikwid => {
            ccrt_collectors::serve_likwid()?;
            Ok(CommandOutcome::Success)
        }
        RuntimeCommand::CompileModule => std::process::exit(ccrt_sandbox::serve_compilation().into()),
    }
}
