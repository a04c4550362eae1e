//! Implements `runtime server`. The submodules implement `runtime user` and `runtime archive`, which use its files.
//!
//! The server can replace cc-backend, ClusterCockpit's web server, and accepts that program's flags.

pub(crate) mod archive;
mod backend_flags;
mod first_start;
mod job_pool;
mod setup;
pub(crate) mod user;

use std::sync::Arc;

use anyhow::Result;
use ccrt_accounts::Accounts;
use ccrt_http::{JobServer, ServerConfig};
use ccrt_jobs::{JobArchive, JobService};

use self::backend_flags::BackendFlags;
use self::first_start::EmbeddedAgent;
use self::setup::{ServerConfigArgs, ServerSetup};
use crate::outcome::CommandOutcome;
use crate::process_context::{process_context, stateful_process_context};
use crate::serving::serve_until_stopped;
use crate::signals::survive_file_size_limit;
use crate::text_io::print;

/// The arguments of `runtime server`.
#[derive(clap::Args)]
#[command(version)]
pub(crate) struct ServerArgs {
    #[command(subcommand)]
    command: Option<ServerSubcommand>,
    #[command(flatten)]
    config_args: ServerConfigArgs,
    /// Listen here, whatever the configuration says
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    backend_flags: BackendFlags,
}

/// The subcommands of `runtime server`.
#[derive(clap::Subcommand)]
enum ServerSubcommand {
    /// Validate the configuration, with its rules and modules, and the clusters of an archive on this machine
    Check,
}

/// Does the tasks of cc-backend's flags, and then runs the server unless those flags say otherwise.
pub(crate) fn server(args: &ServerArgs) -> Result<CommandOutcome> {
    survive_file_size_limit()?;
    let mut setup = ServerSetup::read(&args.config_args, args.listen.as_deref())?;
    if let Some(ServerSubcommand::Check) = args.command {
        return check(&setup.config);
    }

    let should_serve = args.backend_flags.should_serve();
    if should_serve {
        setup.config.bind()?;
    }
    setup.drop_privileges()?;
    if should_serve && !setup.has_config_file {
        first_start::write_local_cluster(&setup.config.jobs.archive)?;
    }

    let service = Arc::new(JobService::open(setup.config.jobs.clone())?);
    let accounts = Accounts::new(service.database.sqlite());
    let tasks_outcome = args.backend_flags.run_tasks(&setup, &service, &accounts)?;
    if should_serve { serve(setup, &service, &accounts) } else { Ok(tasks_outcome) }
}

/// Runs the server until a signal stops it. Without a configuration file, an embedded agent monitors this machine.
fn serve(setup: ServerSetup, service: &Arc<JobService>, accounts: &Accounts) -> Result<CommandOutcome> {
    if service.clusters.0.is_empty() {
        tracing::warn!("{} has no cluster; `runtime archive import FILE` adds a cluster.json", service.config.archive);
    }
    let hooks = setup.config.engine.hooks(stateful_process_context())?;
    let keys = setup.token_keys()?;
    let url = setup.config.url();

    let start = || {
        let server = JobServer::start(setup.config, service.clone(), accounts.clone(), hooks, keys)?;
        let mut agent = None;
        if !setup.has_config_file {
            agent = Some(EmbeddedAgent::start(server.store().clone())?);
            first_start::add_first_administrator(accounts, &url)?;
        }
        Ok((agent, server))
    };
    serve_until_stopped(start, |(agent, server)| {
        // The agent stops first, because it writes to the server's store.
        drop(agent);
        server.stop()
    })
}

/// Loads the rules, the modules and the clusters of a local archive, and prints a summary of the configuration.
fn check(config: &ServerConfig) -> Result<CommandOutcome> {
    config.engine.hooks(process_context(None))?;
    let archive = &config.jobs.archive;
    let cluster_names = if archive.path().is_some_and(|path| path.exists()) {
        let clusters = JobArchive::open_for_reading(archive)?.clusters()?;
        clusters.0.into_iter().map(|cluster| cluster.name).collect::<Vec<_>>().join(" ")
    } else {
        "not read".to_owned()
    };

    let rows = [
        ("address", config.url()),
        ("database", config.jobs.database.display().to_string()),
        ("archive", archive.to_string()),
        ("clusters", cluster_names),
        ("store", config.engine.options.directory.display().to_string()),
    ];
    print(&rows.map(|(label, value)| format!("{label:<9} {value}\n")).concat())?;
    Ok(CommandOutcome::Success)
}
