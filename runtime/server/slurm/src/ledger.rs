//! Remembers which starts and stops of a cluster's jobs have been put into the outbox.
//!
//! That record is the *ledger*. The *outbox* is the queue on disk of starts and stops that wait to be sent.
//! Losing the ledger's file causes repeated requests, but loses no job. All times are seconds since 1970.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::time::Instant;

use ccrt_system::files::replace_file;
use serde::{Deserialize, Serialize};

use crate::scheduler::SlurmJob;

/// An entry of the ledger: one execution (*run*) of a job whose start has been reported. A requeued job has several.
#[derive(Deserialize, Serialize)]
pub(crate) struct ReportedRun {
    /// The start time that the job service was told.
    pub(crate) start: i64,
    /// The submit times of the run's records, by which Slurm tells runs apart. A resized run has several.
    /// A run that is known only from the job service's list has none.
    #[serde(rename = "submissions")]
    pub(crate) submit_times: Vec<i64>,
    /// The end time. `None` means that the run is open: no stop has been reported.
    pub(crate) end: Option<i64>,
    /// The moment when the run's latest event went into the outbox, or `None` if this process has added none.
    #[serde(skip)]
    pub(crate) last_event_at: Option<Instant>,
}

impl ReportedRun {
    /// Returns whether `job`, a record of the same job id, describes this run.
    pub(crate) fn matches(&self, job: &SlurmJob) -> bool {
        if self.start == job.start || self.submit_times.contains(&job.submit_time) {
            return true;
        }

        // Slurm moves a start when nodes had to boot. So a run without a submit time matches the record
        // during whose lifetime it started.
        let started_during_job = job.submit_time <= self.start && job.end.is_none_or(|end| self.start <= end.time);
        self.submit_times.is_empty() && started_during_job
    }

    pub(crate) fn is_open(&self) -> bool {
        self.end.is_none()
    }
}

/// The record of which starts and stops of one cluster's jobs have been reported, so that none is reported twice.
///
/// It holds the open and the recently ended runs, and how far Slurm's accounting has been read.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct RunLedger {
    /// The time up to which the accounting has been read.
    pub(crate) read_until: i64,
    #[serde(rename = "runs")]
    runs_by_job_id: BTreeMap<u32, Vec<ReportedRun>>,
}

impl RunLedger {
    /// Loads a saved ledger. Returns `None` if the file is missing or unreadable, and logs the latter.
    pub(crate) fn load(path: &Path) -> Option<Self> {
        match Self::read(path) {
            Ok(ledger) => Some(ledger),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => {
                tracing::warn!("can't read {}, so jobs are offered again: {error}", path.display());
                None
            }
        }
    }

    fn read(path: &Path) -> io::Result<Self> {
        let json = std::fs::read(path)?;
        Ok(serde_json::from_slice(&json)?)
    }

    pub(crate) fn save(&self, path: &Path) -> io::Result<()> {
        replace_file(path, |file| file.write_all(&serde_json::to_vec(self)?))
    }

    pub(crate) fn runs_of(&self, job_id: u32) -> &[ReportedRun] {
        self.runs_by_job_id.get(&job_id).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn runs_of_mut(&mut self, job_id: u32) -> &mut [ReportedRun] {
        self.runs_by_job_id.get_mut(&job_id).map_or(&mut [], Vec::as_mut_slice)
    }

    /// Returns whether the start of the run that `job` describes has been reported.
    pub(crate) fn contains(&self, job: &SlurmJob) -> bool {
        self.runs_of(job.id).iter().any(|run| run.matches(job))
    }

    pub(crate) fn add(&mut self, job_id: u32, run: ReportedRun) {
        // Nearly every job has only one run.
        self.runs_by_job_id.entry(job_id).or_insert_with(|| Vec::with_capacity(1)).push(run);
    }

    /// Returns the ids of the jobs that have an open run, in ascending order.
    pub(crate) fn jobs_with_open_runs(&self) -> impl Iterator<Item = u32> {
        self.runs_by_job_id.iter().filter(|(_, runs)| runs.iter().any(ReportedRun::is_open)).map(|(&id, _)| id)
    }

    /// Forgets each run for which `keep`, called with the job id and the run, returns false.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(u32, &ReportedRun) -> bool) {
        self.runs_by_job_id.retain(|&job_id, runs| {
            runs.retain(|run| keep(job_id, run));
            !runs.is_empty()
        });
    }
}
