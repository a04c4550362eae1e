//! `runtime archive`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ccrt_jobs::archive::{ArchiveLocation, ArchiveMigration, VERSION, migrate_file};
use ccrt_jobs::{Job, JobArchive, JobService};

use super::crew::Crew;
use super::site::{Location, Site};
use crate::Verdict;

/// So many jobs enter the database in one transaction.
const JOBS_PER_BATCH: usize = 1000;

pub(super) const WORKERS: u16 = 4;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Bring an archive in a folder to format 3
    Migrate {
        #[command(flatten)]
        subject: Subject,
        /// Say what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Read every job of an archive, and report those that are damaged
    Validate(Subject),
    /// Add an archive's clusters and jobs to the server's, or a cluster.json; without one, index the server's own archive
    Import(Subject),
}

#[derive(clap::Args)]
pub(crate) struct Subject {
    /// A folder or a SQLite file [default: the server's archive]
    #[arg(value_name = "ARCHIVE", conflicts_with = "archive")]
    path: Option<PathBuf>,
    /// The same
    #[arg(long, value_name = "ARCHIVE")]
    archive: Option<PathBuf>,
    /// Jobs to work on at a time
    #[arg(long, value_name = "N", default_value_t = WORKERS, value_parser = clap::value_parser!(u16).range(1..=1024))]
    workers: u16,
    #[command(flatten)]
    location: Location,
}

impl Subject {
    fn given(&self) -> Option<&Path> {
        self.path.as_deref().or(self.archive.as_deref())
    }

    fn place(&self) -> Result<ArchiveLocation> {
        self.given().map_or_else(
            || Ok(Site::read(&self.location, None)?.config.jobs.archive),
            |path| Ok(ArchiveLocation::at(path)),
        )
    }
}

pub(crate) fn archive(command: &Command) -> Result<Verdict> {
    match command {
        Command::Migrate { subject, dry_run } => migrate(subject, *dry_run),
        Command::Validate(subject) => validate(subject),
        Command::Import(subject) => import(subject),
    }
}

fn migrate(subject: &Subject, is_dry_run: bool) -> Result<Verdict> {
    let place = subject.place()?;
    let migration = ArchiveMigration::plan(place.path().context("only an archive in a folder can be migrated")?)?;
    let crew = Crew::new(subject.workers, migration.files.len())?;
    let outcomes = crew.map(
        &migration.files,
        |path| path.display().to_string(),
        |path| {
            migrate_file(path, is_dry_run).inspect(|&is_old| {
                if is_old {
                    tracing::debug!("{} is old", path.display())
                }
            })
        },
    );
    let changed = outcomes.iter().filter(|&&is_old| is_old).count();
    let failed = crew.finish();
    let verb = if is_dry_run { "would be" } else { "were" };
    tracing::info!("{changed} jobs {verb} migrated, {} are current, and {failed} failed", outcomes.len() - changed);
    if failed == 0 && !is_dry_run {
        migration.finish()?;
    }
    Ok(Verdict::success_if(failed == 0))
}

fn validate(subject: &Subject) -> Result<Verdict> {
    let place = subject.place()?;
    let archive = JobArchive::inspect(&place)?;
    let is_current = archive.version()? == Some(VERSION);
    if !is_current {
        tracing::error!("{place} doesn't say that it has format {VERSION}; `runtime archive migrate` brings it there");
    }
    let Ok(clusters) = archive.clusters().inspect_err(|error| tracing::error!("{error}")) else {
        return Ok(Verdict::Flawed);
    };
    let keys = archive.keys()?;
    let crew = Crew::new(subject.workers, keys.len())?;
    let valid = crew.map(&keys, ToString::to_string, |key| archive.validate(key, &clusters)).len();
    let failed = crew.finish();
    tracing::info!("{} clusters and {valid} jobs are valid, and {failed} jobs aren't", clusters.0.len());
    Ok(Verdict::success_if(failed == 0 && is_current))
}

fn import(subject: &Subject) -> Result<Verdict> {
    let site = Site::read(&subject.location, None)?;
    site.become_its_user()?;
    let config = site.config.jobs;
    if let Some(file) =
        subject.given().filter(|path| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json")))
    {
        let name = JobArchive::open(&config.archive)?.put_cluster(file, crate::read_text(file)?.as_bytes())?;
        tracing::info!("{} has the cluster {name}; a running server needs a restart for it", config.archive);
        return Ok(Verdict::Success);
    }
    let source = subject.given().map(ArchiveLocation::at).filter(|place| !place.is(&config.archive));
    let source = source.as_ref().map(JobArchive::inspect).transpose()?;
    if let Some(source) = &source {
        anyhow::ensure!(source.version()?.is_some() || !source.clusters()?.0.is_empty(), "that is no job archive");
        source.copy_clusters(&JobArchive::open(&config.archive)?)?;
    }
    index(&JobService::open(config)?, source.as_ref(), subject.workers)
}

/// Adds the jobs of `source`, or else of the service's own archive, that the database lacks.
pub(super) fn index(service: &JobService, source: Option<&JobArchive>, workers: u16) -> Result<Verdict> {
    let keys = source.unwrap_or(&service.archive).keys()?;
    let crew = Crew::new(workers, keys.len())?;
    let mut new = 0;
    for batch in keys.chunks(JOBS_PER_BATCH) {
        let read = |key: &_| source.map_or_else(|| service.archived_job(key), |source| service.copy_job(source, key));
        new += service.register(&crew.map(batch, ToString::to_string, read))?;
    }
    let failed = crew.finish();
    tracing::info!("{new} jobs were imported, {} were there already, and {failed} failed", keys.len() - new - failed);
    Ok(Verdict::success_if(failed == 0))
}

/// Each is the paths of a `meta.json` and its data, with a colon between them.
pub(super) fn add_jobs(service: &JobService, pairs: &[String]) -> Verdict {
    let add = |pair: &String| -> Result<usize> {
        let (meta, data) = pair.split_once(':').context("expected META:DATA")?;
        let job: Job = service.add_job(&std::fs::read(meta)?, std::fs::read(data)?)?;
        Ok(service.register(&[job])?)
    };
    let failed = pairs.iter().filter(|pair| add(pair).inspect_err(|error| tracing::error!("{pair}: {error}")).is_err());
    Verdict::success_if(failed.count() == 0)
}
