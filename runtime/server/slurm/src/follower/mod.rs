//! Follows one cluster: polls Slurm, looks up the jobs that hooks name, and puts events into the outbox.
//!
//! This file has the follower's state and its main loop. The submodules add its other methods. Times of
//! type `i64` are seconds since 1970.
//!
//! A *hook* is the command that Slurm runs in a job's prolog or epilog to notify the daemon. The *outbox* is the queue
//! on disk of starts and stops that wait to be sent. The *ledger* records which starts and stops have been reported.
//! The *queue* is what Slurm's controller knows (`squeue`), and the *accounting* is what its database slurmdbd knows
//! (`sacct`).

mod hints;
mod nodes;
mod queries;
mod query_result;
mod reconcile;
mod recording;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use ccrt_system::now_in_seconds;
use tokio::sync::mpsc::{self, Receiver, Sender};

use self::hints::PendingHints;
use self::query_result::UnusableRecordLog;
use crate::best_effort::BestEffortRequest;
use crate::config::AdapterConfig;
use crate::inbox::FollowerMessage;
use crate::ledger::RunLedger;
use crate::outbox::Outbox;
use crate::retry::{RetryLogTable, retry_delay};
use crate::scheduler::{ClusterCommands, CpuLayout};
use crate::shutdown::{AdapterStopping, InterruptibleWaiter};
use crate::state::StateFolder;

const INBOX_CAPACITY: usize = 4096;

/// The number of seconds by which each read of the accounting overlaps the previous one, to catch records
/// that arrived late.
const ACCOUNTING_OVERLAP: i64 = 600;

/// The longest span, in seconds, that one `sacct` command is asked for.
const MAX_ACCOUNTING_SLICE: i64 = 6 * 3600;

/// The configuration and the handles that the followers of all clusters share.
pub(crate) struct FollowerContext {
    pub(crate) config: Arc<AdapterConfig>,
    pub(crate) state: StateFolder,
    pub(crate) outbox: Arc<Outbox>,
    /// The queue for node states and for requests to list running jobs. `None` means that no REST API is configured.
    pub(crate) best_effort_requests: Option<Sender<BestEffortRequest>>,
    pub(crate) waiter: InterruptibleWaiter,
}

/// The *follower* of one cluster: the worker that polls Slurm for the cluster's jobs, and puts their starts and stops
/// into the outbox. It runs on a thread of its own.
pub(crate) struct ClusterFollower {
    context: Arc<FollowerContext>,
    cluster: ClusterCommands,
    ledger: RunLedger,
    /// The CPU layout of each node by its host name, from the latest `sinfo`.
    cpu_layouts: HashMap<String, CpuLayout>,
    inbox: Receiver<FollowerMessage>,
    inbox_sender: Sender<FollowerMessage>,
    hints: PendingHints,
    /// The request time of the latest list of running jobs from the job service. `None` means that no list
    /// has arrived yet.
    last_reconciled_at: Option<Instant>,
    /// The span, in seconds, that the next `sacct` command is asked for. It shrinks while `sacct` fails,
    /// in case the cause is too much output.
    accounting_slice: i64,
    /// The number of consecutive polls during which slurmdbd has been behind the controller.
    lagging_polls: u32,
    unusable_records: UnusableRecordLog,
    retry_logs: RetryLogTable,
}

impl ClusterFollower {
    /// Loads the cluster's ledger, and records at once how far the cluster's accounting has been read.
    pub(crate) fn new(context: Arc<FollowerContext>, cluster: ClusterCommands) -> Self {
        let (inbox_sender, inbox) = mpsc::channel(INBOX_CAPACITY);
        let mut follower = Self {
            ledger: restore_ledger(&context, &cluster.name),
            hints: PendingHints::new(context.config.query_delay, context.config.max_retries),
            context,
            cluster,
            cpu_layouts: HashMap::new(),
            inbox,
            inbox_sender,
            last_reconciled_at: None,
            accounting_slice: MAX_ACCOUNTING_SLICE,
            lagging_polls: 0,
            unusable_records: UnusableRecordLog::default(),
            retry_logs: RetryLogTable::default(),
        };
        follower.save_progress();
        follower
    }

    /// Returns a handle with which other threads send messages to this follower.
    pub(crate) fn inbox_sender(&self) -> Sender<FollowerMessage> {
        self.inbox_sender.clone()
    }

    /// Polls Slurm and handles messages until the adapter stops.
    pub(crate) fn run(mut self) {
        let poll_interval = self.context.config.poll_interval;
        let mut next_poll = Instant::now();
        let mut failed_polls = 0_u32;

        loop {
            let deadline = self.hints.next_due().map_or(next_poll, |due| due.min(next_poll));
            if self.handle_messages(deadline).is_err() {
                break;
            }

            let woke_at = Instant::now();
            if woke_at >= next_poll {
                let is_complete = self.poll();
                if is_complete {
                    failed_polls = 0;
                    // However long the poll took, Slurm gets a pause of a quarter of the interval.
                    next_poll = (woke_at + poll_interval).max(Instant::now() + poll_interval / 4);
                } else {
                    failed_polls = failed_polls.saturating_add(1);
                    next_poll = Instant::now() + retry_delay(failed_polls, poll_interval);
                }
            }

            let hinted_jobs = self.hints.due_jobs();
            if !hinted_jobs.is_empty() {
                let skipped_jobs = self.look_up_hinted_jobs(&hinted_jobs);
                self.hints.finish_lookup(&hinted_jobs, &self.ledger, &skipped_jobs);
            }
        }
        self.save_progress();
    }

    /// Waits for a message or for `deadline`, and then handles the messages that are in the inbox.
    fn handle_messages(&mut self, deadline: Instant) -> Result<(), AdapterStopping> {
        let mut messages = Vec::new();
        let first_message = async { tokio::time::timeout_at(deadline.into(), self.inbox.recv()).await };
        if let Ok(Some(message)) = self.context.waiter.block_on(first_message)? {
            messages.push(message);
        }
        // The limit keeps a flood of hooks from delaying the next poll.
        for _ in 0..INBOX_CAPACITY {
            let Ok(message) = self.inbox.try_recv() else { break };
            messages.push(message);
        }

        for message in messages {
            match message {
                FollowerMessage::Hint(hint) => self.hints.add(hint),
                FollowerMessage::RunningJobs(listing) => self.reconcile(&listing),
            }
        }
        Ok(())
    }

    /// Reads the queue, the accounting and the nodes. Returns true if both the queue and the accounting
    /// could be read.
    fn poll(&mut self) -> bool {
        self.request_running_jobs_if_due();

        let only_job_ids = None;
        let queue = self.read_queue(only_job_ids);
        let queue = self.log_outcome("read the queue", queue);

        let mut accounting = self.read_accounting();
        if accounting.is_ok()
            && let Some(queue) = &queue
        {
            accounting = self.look_up_ends(|job_id| !queue.running_jobs.contains(&job_id));
        }
        let has_read_accounting = self.log_outcome("read the accounting", accounting).is_some();
        self.save_progress();

        let Some(queue) = queue else { return false };
        self.report_nodes(&queue.job_count_by_host);
        has_read_accounting
    }

    /// Returns the time before which every run that ended has been dealt with.
    fn horizon(&self) -> i64 {
        self.ledger.read_until.saturating_sub(ACCOUNTING_OVERLAP)
    }

    /// Logs a new failure or the recovery of `operation`, which is a phrase such as "read the queue".
    /// Returns the value of a successful result.
    fn log_outcome<T>(&mut self, operation: &str, result: Result<T, String>) -> Option<T> {
        self.retry_logs.observe(format!("{operation} of {}", self.cluster.name), result)
    }

    /// Saves the ledger and updates the last-run file. A failure is logged.
    fn save_progress(&mut self) {
        let result = self.try_to_save_progress();
        self.log_outcome("save the progress", result);
    }

    fn try_to_save_progress(&self) -> Result<(), String> {
        // The outbox is flushed first, so that the saved ledger never lists an event that a power cut can lose.
        self.context.outbox.sync()?;

        let state = &self.context.state;
        let name = &self.cluster.name;
        self.ledger.save(&state.ledger_path(name)).map_err(|error| error.to_string())?;
        state.record_progress(name, self.ledger.read_until).map_err(|error| error.to_string())
    }
}

/// Loads a cluster's ledger, or starts an empty one, and decides where reading the accounting resumes.
fn restore_ledger(context: &FollowerContext, cluster_name: &str) -> RunLedger {
    let saved = RunLedger::load(&context.state.ledger_path(cluster_name));
    let now = now_in_seconds();

    // The earlier of the two times counts, so that an operator can backdate the last-run file.
    // A time in the future doesn't count.
    let known_times = [saved.as_ref().map(|ledger| ledger.read_until), context.state.last_run_at_start];
    let resume_at = known_times.into_iter().flatten().min().unwrap_or(0).min(now);

    let mut ledger = saved.unwrap_or_default();
    let is_backdated = resume_at < ledger.read_until.saturating_sub(ACCOUNTING_OVERLAP);
    if is_backdated {
        // Forgetting the runs that have ended makes the follower report them again.
        ledger.retain(|_, run| run.is_open());
    }

    let earliest_of_interest = context.config.earliest_time_of_interest();
    if (1..earliest_of_interest).contains(&resume_at) {
        tracing::warn!("{cluster_name}: jobs that ended longer ago than slurmQueryMaxSpan are left out");
    }
    let earliest_resume_at = earliest_of_interest.saturating_add(ACCOUNTING_OVERLAP).min(now);
    ledger.read_until = resume_at.max(earliest_resume_at);
    ledger
}
