//! Declares the subcommands, and parses the command line.
//!
//! A guest is a running WebAssembly module, and a spool is a sink's queue on disk. A fleet is a set of agents whose
//! modules are changed together. cc-metric-collector is ClusterCockpit's node agent, which `runtime run` can replace.

use clap::{Parser, Subcommand};

use crate::{collectors, go_flags, guest, keys, logging, manual, module, process, run, schema, tap, test_guest, top};

/// A monitoring runtime for HPC clusters.
#[derive(Parser)]
#[command(
    name = "runtime",
    version,
    after_help = "cc-metric-collector's form works too: runtime -config FILE [-once] [-log FILE] [-loglevel LEVEL]"
)]
pub(crate) struct RuntimeArgs {
    #[command(subcommand)]
    pub(crate) command: RuntimeCommand,
    #[command(flatten)]
    pub(crate) logging: logging::LoggingArgs,
}

/// The subcommands of `runtime`.
#[derive(Subcommand)]
pub(crate) enum RuntimeCommand {
    /// Run the node agent
    Run(run::RunArgs),
    /// Validate a configuration, with its rules and modules
    Check(run::CheckArgs),
    /// Print the JSON Schema of a configuration file, for editors
    Schema(schema::SchemaArgs),
    /// Show which collectors work on this node, and why the others don't
    Collectors(collectors::CollectorsArgs),
    /// Turn one of LIKWID's performance groups into configuration
    LikwidGroup(collectors::LikwidGroupArgs),
    /// Filter line protocol through rules and modules
    Process(process::ProcessArgs),
    /// Make, build and inspect guests
    #[command(subcommand)]
    Guest(guest::GuestCommand),
    /// Run a module against test cases, and against checks that need none
    TestGuest(test_guest::TestGuestArgs),
    /// Upload modules to a running agent or a fleet
    #[command(subcommand)]
    Module(module::ModuleCommand),
    /// Show a running agent's messages at one stage
    Tap(tap::TapArgs),
    /// Show a running agent's rates, drops, guests and spools
    Top(top::TopArgs),
    /// Run the metric store
    #[cfg(feature = "store")]
    Store(crate::store::StoreArgs),
    /// Run the job service, with its metric store and its web pages
    #[cfg(feature = "server")]
    Server(crate::server::ServerArgs),
    /// Manage the server's users
    #[cfg(feature = "server")]
    User(crate::server::user::UserArgs),
    /// Migrate, validate and import job archives
    #[cfg(feature = "server")]
    #[command(subcommand)]
    Archive(crate::server::archive::ArchiveCommand),
    /// Feed Slurm's jobs to the job service, or tell that daemon of a job from a prolog or an epilog
    #[cfg(feature = "slurm")]
    Slurm(crate::slurm::SlurmArgs),
    /// Make a pair of Ed25519 keys, for tokens or for signing modules
    Keys(keys::KeysArgs),
    /// Make a token
    Token(keys::TokenArgs),
    /// Write a manual page for each command
    Manual(manual::ManualArgs),
    /// Print a shell's completions
    Completions(manual::CompletionsArgs),
    // The agent starts this program with the hidden subcommands, for work that may crash or hang a process.
    #[command(name = ccrt_sandbox::COMPILE_COMMAND, hide = true)]
    CompileModule,
    #[command(name = ccrt_sinks::GANGLIA_COMMAND, hide = true)]
    SendToGanglia,
    #[command(name = ccrt_collectors::LIKWID_HELPER, hide = true)]
    ServeLikwid,
}

/// Parses the process's command line. For `--help` or an error, this prints a text and ends the process.
pub(crate) fn parse() -> RuntimeArgs {
    let args = RuntimeArgs::parse_from(go_flags::translate(std::env::args_os(), is_subcommand));
    #[cfg(feature = "slurm")]
    let args = apply_slurm_debug_level(args);
    args
}

fn is_subcommand(word: &str) -> bool {
    word == "help" || RuntimeCommand::has_subcommand(word)
}

/// Lets `runtime slurm --debug` take the place of `--loglevel`.
#[cfg(feature = "slurm")]
fn apply_slurm_debug_level(mut args: RuntimeArgs) -> RuntimeArgs {
    if let RuntimeCommand::Slurm(slurm) = &args.command
        && let Some(level) = slurm.log_level()
    {
        args.logging.loglevel = level;
    }
    args
}
