//! Implements `runtime schema`, which prints the JSON Schema of a kind of configuration file.

use anyhow::Result;
use ccrt_config::schema::document;
use schemars::{Schema, SchemaGenerator};

use crate::agent_config::sink_registry;
use crate::outcome::CommandOutcome;
use crate::text_io::print;

/// The arguments of `runtime schema`.
#[derive(clap::Args)]
pub(crate) struct SchemaArgs {
    /// The kind of file
    kind: ConfigFileKind,
}

/// The kinds of file that have a schema in this build.
#[derive(Clone, Copy, clap::ValueEnum)]
enum ConfigFileKind {
    /// The node agent's file, for `runtime run`
    Agent,
    /// The metric store's file, for `runtime store`
    #[cfg(feature = "store")]
    Store,
    /// The server's file, for `runtime server`
    #[cfg(feature = "server")]
    Server,
    /// The Slurm adapter's file, for `runtime slurm`
    #[cfg(feature = "slurm")]
    Slurm,
    /// A cluster.json in the job archive
    #[cfg(feature = "server")]
    Cluster,
}

/// Prints the schema of the chosen kind of file to stdout.
pub(crate) fn schema(args: &SchemaArgs) -> Result<CommandOutcome> {
    let schema = match args.kind {
        ConfigFileKind::Agent => document("The configuration of ccrt's node agent", agent_schema),
        #[cfg(feature = "store")]
        ConfigFileKind::Store => document("The configuration of ccrt's metric store", ccrt_store::config_schema),
        #[cfg(feature = "server")]
        ConfigFileKind::Server => document("The configuration of ccrt's server", ccrt_http::config_schema),
        #[cfg(feature = "slurm")]
        ConfigFileKind::Slurm => document("The configuration of ccrt's Slurm adapter", ccrt_slurm::config_schema),
        #[cfg(feature = "server")]
        ConfigFileKind::Cluster => document("A cluster.json", ccrt_config::schema::of::<ccrt_jobs::Cluster>),
    };
    print(&format!("{schema:#}\n"))?;
    Ok(CommandOutcome::Success)
}

fn agent_schema(generator: &mut SchemaGenerator) -> Schema {
    let admin = ccrt_admin::config_schema(generator);
    ccrt_agent::config_schema(generator, &sink_registry(), admin)
}
