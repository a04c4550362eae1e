//! The runs of one cluster that have been put into the outbox. Losing it costs repeated requests, and no job.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::time::Instant;

use ccrt_system::files::replace_file;
use serde::{Deserialize, Serialize};

use crate::scheduler::Job;

/// One execution of a job. A requeued job has several.
#[derive(Deserialize, Serialize)]
pub(crate) struct Run {
    /// As the job service was told.
    pub(crate) start: i64,
    /// Slurm tells runs apart by this time. A resized run has several, and one that only the job
    /// service has named has none.
    pub(crate) submissions: Vec<i64>,
    pub(crate) end: Option<i64>,
    /// When it last had an event.
    #[serde(skip)]
    pub(crate) changed: Option<Instant>,
}

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Ledger {
    /// Up to when the accounting has been read.
    pub(crate) read_until: i64,
    /// By job id.
    runs: BTreeMap<u32, Vec<Run>>,
}

impl Run {
    pub(crate) fn is(&self, job: &Job) -> bool {
        // Slurm moves a start when nodes had to boot.
        let spans_start = job.submission <= self.start && job.end.is_none_or(|end| self.start <= end.time);
        self.start == job.start
            || self.submissions.contains(&job.submission)
            || self.submissions.is_empty() && spans_start
    }
}

impl Ledger {
    /// Nothing if there is none, or if it is damaged.
    pub(crate) fn load(path: &Path) -> Option<Self> {
        let loaded = std::fs::read(path).and_then(|text| Ok(serde_json::from_slice(&text)?));
        if let Some(error) = loaded.as_ref().err().filter(|error| error.kind() != ErrorKind::NotFound) {
            tracing::warn!("can't read {}, so jobs are offered again: {error}", path.display());
        }
        loaded.ok()
    }

    pub(crate) fn save(&self, path: &Path) -> io::Result<()> {
        replace_file(path, |file| file.write_all(&serde_json::to_vec(self)?))
    }

    pub(crate) fn runs_of(&self, id: u32) -> &[Run] {
        self.runs.get(&id).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn runs_of_mut(&mut self, id: u32) -> &mut [Run] {
        self.runs.get_mut(&id).map_or(&mut [], Vec::as_mut_slice)
    }

    pub(crate) fn knows(&self, job: &Job) -> bool {
        self.runs_of(job.id).iter().any(|run| run.is(job))
    }

    pub(crate) fn add(&mut self, id: u32, run: Run) {
        self.runs.entry(id).or_insert_with(|| Vec::with_capacity(1)).push(run);
    }

    /// The runs without an end.
    pub(crate) fn open(&self) -> impl Iterator<Item = (u32, &Run)> {
        self.runs.iter().flat_map(|(&id, runs)| runs.iter().filter(|run| run.end.is_none()).map(move |run| (id, run)))
    }

    pub(crate) fn retain(&mut self, mut keeps: impl FnMut(u32, &Run) -> bool) {
        self.runs.retain(|&id, runs| {
            runs.retain(|run| keeps(id, run));
            !runs.is_empty()
        });
    }
}
