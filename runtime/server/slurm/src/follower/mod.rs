//! Follows one cluster: polls it, and looks at the jobs that hooks name.

mod hints;
mod looks;
mod reconcile;
mod recording;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use serde_json::json;
use tokio::sync::mpsc::{self, Receiver, Sender};

pub(crate) use self::hints::Hint;
use self::hints::Hints;
use crate::AdapterConfig;
use crate::ledger::Ledger;
use crate::outbox::Outbox;
use crate::patience::{Trouble, Waiter, backoff};
use crate::scheduler::{Cluster, NodeState, Shape};
use crate::service::{Errand, Listing};
use crate::state::State;

const MAX_NEWS: usize = 4096;

/// How far each look at the accounting reaches back before the last, for records that came late.
const OVERLAP: i64 = 600;

/// The most that one `sacct` is asked for.
const MAX_SLICE: i64 = 6 * 3600;

pub(crate) enum News {
    Hint(Hint),
    Listing(Listing),
}

/// What all followers share.
pub(crate) struct Surroundings {
    pub(crate) config: Arc<AdapterConfig>,
    pub(crate) state: State,
    pub(crate) outbox: Arc<Outbox>,
    pub(crate) errands: Option<Sender<Errand>>,
    pub(crate) waiter: Waiter,
}

pub(crate) struct Follower {
    around: Arc<Surroundings>,
    cluster: Cluster,
    ledger: Ledger,
    shapes: HashMap<String, Shape>,
    news: Receiver<News>,
    pub(crate) address: Sender<News>,
    hints: Hints,
    reconciled: Option<Instant>,
    /// Shrinks while `sacct` fails, in case it has too much to tell.
    slice: i64,
    /// For how many polls the accounting has been known to lag.
    lagging_polls: u32,
    /// The jobs whose records have been complained about.
    unusable: HashSet<Option<u32>>,
    troubles: HashMap<&'static str, Trouble>,
}

impl Follower {
    pub(crate) fn new(around: Arc<Surroundings>, cluster: Cluster) -> Self {
        let saved = Ledger::load(&around.state.ledger_of(&cluster.name));
        let inherited = around.state.inherited;
        // A backdated last-run file counts, and a time in the future doesn't.
        let known = saved.iter().map(|ledger| ledger.read_until).chain(inherited);
        let read_until = known.min().unwrap_or(0).min(crate::now());
        let mut ledger = saved.unwrap_or_default();
        if read_until < ledger.read_until.saturating_sub(OVERLAP) {
            ledger.retain(|_, run| run.end.is_none());
        }
        let earliest = around.config.span_start().saturating_add(OVERLAP).min(crate::now());
        if (1..around.config.span_start()).contains(&read_until) {
            tracing::warn!("{}: jobs that ended longer ago than slurmQueryMaxSpan are left out", cluster.name);
        }
        ledger.read_until = read_until.max(earliest);
        let (address, news) = mpsc::channel(MAX_NEWS);
        let mut follower = Self {
            hints: Hints::new(around.config.query_delay, around.config.max_retries),
            around,
            cluster,
            ledger,
            shapes: HashMap::new(),
            news,
            address,
            reconciled: None,
            slice: MAX_SLICE,
            lagging_polls: 0,
            unusable: HashSet::new(),
            troubles: HashMap::new(),
        };
        follower.save();
        follower
    }

    /// Returns once the daemon stops.
    pub(crate) fn run(mut self) {
        let interval = self.around.config.poll_interval;
        let mut next_poll = Instant::now();
        let mut failed_polls = 0_u32;
        while self.take_news(self.hints.due().map_or(next_poll, |due| due.min(next_poll))).is_some() {
            let began = Instant::now();
            if began >= next_poll {
                failed_polls = if self.poll() { 0 } else { failed_polls.saturating_add(1) };
                // However slow Slurm is, it gets a rest.
                next_poll = match failed_polls {
                    0 => (began + interval).max(Instant::now() + interval / 4),
                    _ => Instant::now() + backoff(failed_polls, interval),
                };
            }
            let ids = self.hints.due_jobs();
            if !ids.is_empty() {
                let passed_over = self.look_at(&ids);
                self.hints.settle(&ids, &self.ledger, &passed_over);
            }
        }
        self.save();
    }

    /// Takes what has come, and waits for more until `deadline`. Nothing once the daemon stops.
    fn take_news(&mut self, deadline: Instant) -> Option<()> {
        let next = async { tokio::time::timeout_at(deadline.into(), self.news.recv()).await };
        let first = self.around.waiter.wait(next)?.ok().flatten();
        let more = std::iter::from_fn(|| self.news.try_recv().ok()).take(MAX_NEWS);
        for news in first.into_iter().chain(more).collect::<Vec<_>>() {
            match news {
                News::Hint(hint) => self.hints.add(hint),
                News::Listing(listing) => self.reconcile(&listing),
            }
        }
        Some(())
    }

    /// Returns whether Slurm has told all about its jobs.
    fn poll(&mut self) -> bool {
        self.ask_for_listing();
        let queue = self.look_at_queue(None);
        let queue = self.note("read the queue", queue);
        let accounts = self.read_accounts().and_then(|()| match &queue {
            Some(queue) => self.look_for_ends(|id| !queue.going.contains(&id)),
            None => Ok(()),
        });
        let has_accounts = self.note("read the accounting", accounts).is_some();
        self.save();
        if let Some(queue) = &queue {
            self.report_nodes(&queue.jobs_by_host);
        }
        queue.is_some() && has_accounts
    }

    /// Every run that ended before this has been dealt with.
    fn horizon(&self) -> i64 {
        self.ledger.read_until.saturating_sub(OVERLAP)
    }

    fn note<T>(&mut self, what: &'static str, result: Result<T, String>) -> Option<T> {
        let name = &self.cluster.name;
        self.troubles.entry(what).or_insert_with(|| Trouble::new(format!("{what} of {name}"))).note(result)
    }

    /// The ledger never gets ahead of the outbox.
    fn save(&mut self) {
        let Surroundings { state, outbox, .. } = &*self.around;
        let name = &self.cluster.name;
        let saved = outbox.sync().and_then(|()| {
            let written = self.ledger.save(&state.ledger_of(name));
            written.and_then(|()| state.note_progress(name, self.ledger.read_until)).map_err(|error| error.to_string())
        });
        self.note("save the progress", saved);
    }

    /// Asks `sinfo`, and remembers the nodes' shapes.
    fn read_nodes(&mut self) -> Option<Vec<NodeState>> {
        let nodes = self.cluster.nodes();
        let nodes = self.note("read the nodes", nodes)?;
        self.shapes = nodes.iter().filter_map(|(host, node)| Some((host.clone(), node.shape?))).collect();
        Some(nodes.into_values().collect())
    }

    fn report_nodes(&mut self, jobs_by_host: &HashMap<String, u32>) {
        let (Some(mut nodes), Some(errands)) = (self.read_nodes(), &self.around.errands) else { return };
        nodes.retain(|node| !self.around.config.ignores(&node.hostname));
        for node in &mut nodes {
            node.jobs_running = jobs_by_host.get(&node.hostname).copied().unwrap_or(0);
        }
        let cluster = self.cluster.name.clone();
        let body = json!({"cluster": cluster, "nodes": nodes}).to_string();
        if !nodes.is_empty() && errands.try_send(Errand::ReportNodes { cluster, body }).is_err() {
            tracing::debug!("{}: node states are left out, as the job service is slow", self.cluster.name);
        }
    }
}
