//! The questions to Slurm, in the order that loses no allocation.
//!
//! Only the controller knows a job's cores and GPUs, and only until minutes after its end. So the
//! queue is read first, and a job that is new in the accounting is looked up there before it is recorded.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::{Follower, MAX_SLICE, OVERLAP};
use crate::scheduler::{Cluster, Job, Record};

/// So long after its end, a job no longer waits for a controller that is down.
const CONTROLLER_MEMORY: i64 = 3600;

const MIN_SLICE: i64 = 300;

/// How many polls wait for slurmdbd to catch up after an outage.
const MAX_LAGGING_POLLS: u32 = 10;

/// Bounds the memory of complaints.
const MAX_UNUSABLE: usize = 10_000;

/// What an answer of Slurm's holds.
#[derive(Default)]
pub(super) struct Sighting {
    /// The runs that the ledger lacks, or whose end or continuation it lacks.
    news: Vec<Job>,
    /// The jobs with a run that goes on, and that needs no further question.
    pub(super) going: HashSet<u32>,
    provisional: HashSet<u32>,
    /// The jobs that are ignored or unusable.
    passed_over: HashSet<u32>,
    pub(super) jobs_by_host: HashMap<String, u32>,
}

impl Follower {
    /// Keeps of the answer only what is news, and `is_wanted`.
    fn ask(
        &mut self,
        question: impl FnOnce(&Cluster, &mut dyn FnMut(Record)) -> Result<(), String>,
        is_wanted: impl Fn(&Job) -> bool,
    ) -> Result<Sighting, String> {
        let mut seen = Sighting::default();
        let Self { cluster, ledger, unusable, around, .. } = self;
        question(cluster, &mut |record| match record {
            Record::Started(job) => {
                let runs = ledger.runs_of(job.id);
                let is_known = ledger.knows(&job);
                let is_open = runs.iter().any(|run| run.is(&job) && run.end.is_none());
                if job.end.is_none() && job.is_queued {
                    seen.count(&job);
                    // An earlier run of a requeued job may still lack its end.
                    seen.going.extend(runs.iter().all(|run| run.is(&job) || run.end.is_some()).then_some(job.id));
                }
                let ends_a_record = job.end.is_some() || job.continuation.is_some();
                if !is_known && job.shares.iter().all(|share| around.config.ignores(&share.host)) {
                    seen.passed_over.insert(job.id);
                } else if is_open && ends_a_record || !is_known && is_wanted(&job) {
                    seen.news.push(*job);
                }
            }
            Record::Provisional(id) => {
                tracing::debug!("{}: job {id} is skipped, as its record is provisional", cluster.name);
                seen.provisional.insert(id);
            }
            Record::NotStarted(id) => tracing::debug!("{}: job {id} is skipped, as it hasn't started", cluster.name),
            Record::Unusable(id, reason) => {
                if unusable.len() >= MAX_UNUSABLE {
                    unusable.clear();
                }
                if unusable.insert(id) {
                    let job = id.map_or("a job".into(), |id| format!("job {id}"));
                    tracing::error!("{}: {job} is skipped: {reason}", cluster.name);
                }
                seen.passed_over.extend(id);
            }
        })?;
        Ok(seen)
    }

    /// Records what the controller tells, of all jobs or at least of those with `ids`.
    pub(super) fn look_at_queue(&mut self, ids: Option<&[u32]>) -> Result<Sighting, String> {
        let horizon = self.horizon();
        let mut seen =
            self.ask(|cluster, take| cluster.queue(ids, take), |job| job.end.is_none_or(|end| end.time >= horizon))?;
        // Those that have ended are the first that the controller forgets.
        seen.news.sort_unstable_by_key(|job| (job.end.is_none(), job.start, job.id));
        let is_rerun =
            |job: &mut Job| (job.is_rerun || !self.ledger.runs_of(job.id).is_empty()) && !self.ledger.knows(job);
        let reruns = seen.news.extract_if(.., is_rerun).collect();
        self.record(std::mem::take(&mut seen.news))?;
        self.record_reruns(reruns)?;
        Ok(seen)
    }

    /// A job service takes a job's runs only in order, and the controller knows only the last.
    fn record_reruns(&mut self, reruns: Vec<Job>) -> Result<(), String> {
        let starts: BTreeMap<_, _> = reruns.iter().map(|job| (job.id, job.start)).collect();
        let ids = Vec::from_iter(starts.keys().copied());
        let horizon = self.horizon();
        let is_earlier = |job: &Job| {
            starts.get(&job.id).is_some_and(|&start| job.start < start)
                && job.end.is_some_and(|end| end.time >= horizon)
        };
        match self.ask(|cluster, take| cluster.accounts_of(&ids, take), is_earlier) {
            Ok(mut earlier) => {
                earlier.news.sort_unstable_by_key(|job| job.submission);
                self.record(earlier.news)?;
            }
            Err(reason) => drop(self.note::<()>("read the accounting", Err(reason))),
        }
        for job in reruns.iter() {
            self.end_earlier_runs(job)?;
        }
        self.record(reruns)
    }

    /// Looks at the jobs that hooks have named. Returns those that aren't for the job service.
    pub(super) fn look_at(&mut self, ids: &[u32]) -> HashSet<u32> {
        let queue = self.look_at_queue(Some(ids));
        let Some(queue) = self.note("read the queue", queue) else { return HashSet::new() };
        if let Err(reason) = self.look_for_ends(|id| ids.binary_search(&id).is_ok() && !queue.going.contains(&id)) {
            self.note::<()>("read the accounting", Err(reason));
        }
        queue.passed_over
    }

    /// Asks the accounting for the ends of the open runs of jobs that are `in_question`.
    pub(super) fn look_for_ends(&mut self, in_question: impl Fn(u32) -> bool) -> Result<(), String> {
        let ids: BTreeSet<_> = self.ledger.open().map(|(id, _)| id).filter(|&id| in_question(id)).collect();
        let ids = Vec::from_iter(ids);
        let seen = self.ask(|cluster, take| cluster.accounts_of(&ids, take), |_| false)?;
        self.record(seen.news)
    }

    /// Reads the accounting from the horizon until now, in slices.
    pub(super) fn read_accounts(&mut self) -> Result<(), String> {
        let now = crate::now();
        self.ledger.read_until = self.ledger.read_until.min(now);
        let is_after_outage = now - self.ledger.read_until > OVERLAP;
        let lags = is_after_outage && self.lagging_polls < MAX_LAGGING_POLLS && self.cluster.accounting_lags();
        loop {
            let horizon = self.horizon();
            let end = now.min(self.ledger.read_until + self.slice);
            let span = horizon.max(self.around.config.span_start()).min(end - 1)..end;
            let is_wanted =
                |job: &Job| job.end.map(|end| end.time).or(job.continuation).is_none_or(|end| end >= horizon);
            let seen = self.ask(|cluster, take| cluster.accounts_during(span, take), is_wanted);
            self.slice = if seen.is_ok() { self.slice * 2 } else { self.slice / 2 }.clamp(MIN_SLICE, MAX_SLICE);
            self.record_accounts(seen?.news)?;
            self.lagging_polls = if lags { self.lagging_polls + 1 } else { 0 };
            if lags {
                return Ok(());
            }
            self.ledger.read_until = end;
            // With a margin, as the queue and the accounting may differ about an end.
            let forgettable = self.horizon() - OVERLAP;
            self.ledger.retain(|_, run| run.end.is_none_or(|end| end >= forgettable));
            if end == now {
                return Ok(());
            }
            self.save();
        }
    }

    fn record_accounts(&mut self, mut jobs: Vec<Job>) -> Result<(), String> {
        jobs.sort_unstable_by_key(|job| (job.submission, job.id));
        let remembered_since = crate::now() - CONTROLLER_MEMORY;
        let may_be_queued = |job: &Job| job.end.is_none_or(|end| end.time >= remembered_since);
        let unknown = jobs.iter().filter(|job| may_be_queued(job) && !self.ledger.knows(job));
        let ids = Vec::from_iter(unknown.map(|job| job.id).collect::<BTreeSet<_>>());
        let queue = if ids.is_empty() { Ok(Sighting::default()) } else { self.look_at_queue(Some(&ids)) };
        jobs.retain(|job| match &queue {
            Ok(queue) => job.end.is_some() || !queue.provisional.contains(&job.id),
            Err(_) => ids.binary_search(&job.id).is_err(),
        });
        self.record(jobs)?;
        queue.map(drop).map_err(|reason| format!("new jobs wait for the controller: {reason}"))
    }
}

impl Sighting {
    fn count(&mut self, job: &Job) {
        for share in &job.shares {
            match self.jobs_by_host.get_mut(&share.host) {
                Some(count) => *count += 1,
                None => drop(self.jobs_by_host.insert(share.host.clone(), 1)),
            }
        }
    }
}
