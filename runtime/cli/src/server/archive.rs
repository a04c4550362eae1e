//! Implements `runtime archive`, which migrates, validates and imports job archives.
//!
//! A job archive holds the metadata and metrics of finished jobs, and a `cluster.json` for each cluster.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccrt_jobs::archive::{ArchiveLocation, ArchiveMigration, FORMAT_VERSION, migrate_file};
use ccrt_jobs::{JobArchive, JobService};

use super::job_pool::ArchiveJobPool;
use super::setup::{ServerConfigArgs, ServerSetup};
use crate::outcome::CommandOutcome;
use crate::text_io::read_text;

/// The number of jobs that enter the database in one transaction.
const JOBS_PER_BATCH: usize = 1000;

/// The number of threads without `--workers`.
pub(super) const DEFAULT_WORKERS: u16 = 4;

/// The subcommands of `runtime archive`.
#[derive(clap::Subcommand)]
pub(crate) enum ArchiveCommand {
    /// Bring an archive in a folder to format 3
    Migrate {
        #[command(flatten)]
        args: ArchiveArgs,
        /// Say what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Read every job of an archive, and report those that are damaged
    Validate(ArchiveArgs),
    /// Add an archive's clusters and jobs to the server's, or a cluster.json; without one, index the server's own archive
    Import(ArchiveArgs),
}

/// The arguments that every subcommand of `runtime archive` takes.
#[derive(clap::Args)]
pub(crate) struct ArchiveArgs {
    /// A folder or a SQLite file [default: the server's archive]
    #[arg(value_name = "ARCHIVE", conflicts_with = "archive")]
    path: Option<PathBuf>,
    /// The same
    #[arg(long, value_name = "ARCHIVE")]
    archive: Option<PathBuf>,
    /// Jobs to work on at a time
    #[arg(long, value_name = "N", default_value_t = DEFAULT_WORKERS, value_parser = clap::value_parser!(u16).range(1..=1024))]
    workers: u16,
    #[command(flatten)]
    config_args: ServerConfigArgs,
}

impl ArchiveArgs {
    /// Returns the path that the command line gives in either form. `None` means the server's own archive.
    fn given_path(&self) -> Option<&Path> {
        self.path.as_deref().or(self.archive.as_deref())
    }

    /// Returns the given archive, or else the one that the server's configuration names.
    fn location(&self) -> Result<ArchiveLocation> {
        match self.given_path() {
            Some(path) => Ok(ArchiveLocation::from_path(path)),
            None => Ok(ServerSetup::read(&self.config_args, None)?.config.jobs.archive),
        }
    }
}

pub(crate) fn archive(command: &ArchiveCommand) -> Result<CommandOutcome> {
    match command {
        ArchiveCommand::Migrate { args, dry_run } => migrate(args, *dry_run),
        ArchiveCommand::Validate(args) => validate(args),
        ArchiveCommand::Import(args) => import(args),
    }
}

/// Brings each job to the current format. The archive as a whole gets that format only if no job has failed.
fn migrate(args: &ArchiveArgs, is_dry_run: bool) -> Result<CommandOutcome> {
    let location = args.location()?;
    let folder = location.path().context("only an archive in a folder can be migrated")?;
    let migration = ArchiveMigration::plan(folder)?;

    let pool = ArchiveJobPool::new(args.workers, migration.files.len())?;
    let were_old = pool.map(&migration.files, |path| path.display().to_string(), |path| migrate_job(path, is_dry_run));
    let failed = pool.finish();

    let changed = were_old.iter().filter(|&&was_old| was_old).count();
    let current = were_old.len() - changed;
    let verb = if is_dry_run { "would be" } else { "were" };
    tracing::info!("{changed} jobs {verb} migrated, {current} are current, and {failed} failed");
    if failed == 0 && !is_dry_run {
        migration.finish()?;
    }
    Ok(CommandOutcome::success_if(failed == 0))
}

/// Migrates one job's file, and returns true if the file had an older format.
fn migrate_job(path: &Path, is_dry_run: bool) -> ccrt_jobs::Result<bool> {
    let was_old = migrate_file(path, is_dry_run)?;
    if was_old {
        tracing::debug!("{} is old", path.display());
    }
    Ok(was_old)
}

/// Reads every cluster and job of an archive, and logs each that is damaged.
fn validate(args: &ArchiveArgs) -> Result<CommandOutcome> {
    let location = args.location()?;
    let archive = JobArchive::open_for_reading(&location)?;
    let is_current = archive.version()? == Some(FORMAT_VERSION);
    if !is_current {
        tracing::error!(
            "{location} doesn't say that it has format {FORMAT_VERSION}; `runtime archive migrate` brings it there"
        );
    }
    let clusters = match archive.clusters() {
        Ok(clusters) => clusters,
        Err(error) => {
            tracing::error!("{error}");
            return Ok(CommandOutcome::Failure);
        }
    };

    let keys = archive.keys()?;
    let pool = ArchiveJobPool::new(args.workers, keys.len())?;
    let valid = pool.map(&keys, ToString::to_string, |key| archive.validate(key, &clusters)).len();
    let failed = pool.finish();
    tracing::info!("{} clusters and {valid} jobs are valid, and {failed} jobs aren't", clusters.0.len());
    Ok(CommandOutcome::success_if(failed == 0 && is_current))
}

/// Imports a `cluster.json` or another archive into the server's archive, or indexes the server's own.
fn import(args: &ArchiveArgs) -> Result<CommandOutcome> {
    let setup = ServerSetup::read(&args.config_args, None)?;
    setup.drop_privileges()?;
    let config = setup.config.jobs;

    if let Some(file) = args.given_path()
        && file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"))
    {
        let name = JobArchive::open(&config.archive)?.put_cluster(file, read_text(file)?.as_bytes())?;
        tracing::info!("{} has the cluster {name}; a running server needs a restart for it", config.archive);
        return Ok(CommandOutcome::Success);
    }

    // The clusters are copied first, because the service reads them when it opens.
    let mut source = None;
    if let Some(location) = args.given_path().map(ArchiveLocation::from_path)
        && !location.is_same_archive(&config.archive)
    {
        let other = JobArchive::open_for_reading(&location)?;
        ensure!(other.version()?.is_some() || !other.clusters()?.0.is_empty(), "that is no job archive");
        other.copy_clusters(&JobArchive::open(&config.archive)?)?;
        source = Some(other);
    }
    import_jobs(&JobService::open(config)?, source.as_ref(), args.workers)
}

/// Adds the jobs that the database lacks. They are copied from `source`, or else read from the service's own archive.
pub(super) fn import_jobs(service: &JobService, source: Option<&JobArchive>, workers: u16) -> Result<CommandOutcome> {
    let keys = source.unwrap_or(&service.archive).keys()?;
    let pool = ArchiveJobPool::new(workers, keys.len())?;
    let mut imported = 0;
    for batch in keys.chunks(JOBS_PER_BATCH) {
        let jobs = pool.map(batch, ToString::to_string, |key| match source {
            Some(source) => service.copy_job(source, key),
            None => service.archived_job(key),
        });
        imported += service.register_archived_jobs(&jobs)?;
    }

    let failed = pool.finish();
    let known = keys.len() - imported - failed;
    tracing::info!("{imported} jobs were imported, {known} were there already, and {failed} failed");
    Ok(CommandOutcome::success_if(failed == 0))
}
