//! Schedules the polls of the receivers that ask for their data.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_system::{FailureChange, FailureLog, lock};
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, sleep};

use crate::context::ReceiverContext;
use crate::task::{HostRules, ReceiverTask};

/// The time that a target may take to close when the agent stops.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// One thing that a receiver polls, such as a host or a query.
pub(crate) trait PollTarget: Send + 'static {
    /// Reads the target's samples, and hands those that it gets to the router.
    ///
    /// The error says what couldn't be read. It should have the same words each time, since each change is logged.
    fn poll(&mut self, context: &ReceiverContext) -> impl Future<Output = Result<(), String>> + Send;

    /// Releases what the target holds at its peer, such as a session, after the last poll.
    fn close(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// A bound on the number of targets that are polled at once, so that a receiver with many targets overloads neither
/// this node nor the polled servers. Clones share the bound.
#[derive(Clone)]
pub(crate) struct FanoutLimit(Arc<Semaphore>);

impl FanoutLimit {
    pub(crate) fn new(max_at_once: usize) -> Self {
        Self(Arc::new(Semaphore::new(max_at_once.min(Semaphore::MAX_PERMITS))))
    }

    /// Waits until the bound allows it, and then runs `work`.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let _permit = self.0.acquire().await;
        work.await
    }
}

/// A receiver that polls. Each target keeps its own schedule, so a slow target delays only itself.
pub(crate) struct PollingReceiver<T> {
    interval: Duration,
    targets: Vec<ScheduledTarget<T>>,
    /// The processing rules that the configuration key `process_messages` gives to some of the polled hosts.
    pub(crate) host_rules: Vec<HostRules>,
}

impl<T: PollTarget> PollingReceiver<T> {
    /// Makes a receiver without targets, which polls at once and then after each `interval`.
    pub(crate) fn new(interval: Duration) -> Self {
        Self { interval, targets: Vec::new(), host_rules: Vec::new() }
    }

    /// Adds a target, which the log calls `name`.
    pub(crate) fn add_target(&mut self, name: String, fanout: &FanoutLimit, target: T) {
        self.targets.push(ScheduledTarget { name, fanout: fanout.clone(), target, failures: FailureLog::default() });
    }
}

impl<T: PollTarget> ReceiverTask for PollingReceiver<T> {
    fn is_polling(&self) -> bool {
        true
    }

    fn host_rules(&self) -> &[HostRules] {
        &self.host_rules
    }

    fn run(self: Box<Self>, context: ReceiverContext) -> BoxFuture<'static, ()> {
        let Self { interval, targets, .. } = *self;
        Box::pin(async move {
            let counts = Arc::new(PollTargetCounts { total: targets.len(), failing: Mutex::new(0) });
            let mut tasks = JoinSet::new();
            for target in targets {
                tasks.spawn(target.run(interval, counts.clone(), context.clone()));
            }
            while tasks.join_next().await.is_some() {}
        })
    }
}

/// The numbers for a health report such as "2 of 5 failing": all targets, and those whose latest poll has failed.
struct PollTargetCounts {
    total: usize,
    failing: Mutex<usize>,
}

/// A target, with all that its own task needs to poll it at each interval and to report its failures.
struct ScheduledTarget<T> {
    /// The name by which the log calls the target.
    name: String,
    fanout: FanoutLimit,
    target: T,
    failures: FailureLog,
}

impl<T: PollTarget> ScheduledTarget<T> {
    /// Polls until the shutdown, or once if the context says so, and then closes the target.
    async fn run(mut self, interval: Duration, counts: Arc<PollTargetCounts>, context: ReceiverContext) {
        if context.polls_once {
            let result = self.fanout.run(self.target.poll(&context)).await;
            self.report(result, &counts, &context);
            self.fanout.run(self.target.close()).await;
            return;
        }

        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut previous_tick: Option<Instant> = None;
        while let Some(tick) = context.shutdown.unless_requested(ticks.tick()).await {
            if let Some(previous_tick) = previous_tick {
                let intervals = (tick - previous_tick).div_duration_f64(interval).round() as u64;
                context.count_skipped_polls(intervals.saturating_sub(1));
            }
            previous_tick = Some(tick);

            // The poll is boxed, so that thousands of targets take little memory between their polls.
            let poll = Box::pin(self.fanout.run(self.target.poll(&context)));
            let result = context.shutdown.unless_requested(poll).await;
            if let Some(result) = result {
                self.report(result, &counts, &context);
            }
        }

        tokio::select! {
            () = self.fanout.run(self.target.close()) => {}
            () = sleep(CLOSE_TIMEOUT) => {}
        }
    }

    /// Updates the receiver's health if a poll's result differs from that of the target's previous poll.
    fn report(&mut self, result: Result<(), String>, counts: &PollTargetCounts, context: &ReceiverContext) {
        let Some(change) = self.failures.record(result.err()) else { return };

        let mut failing = lock(&counts.failing);
        let status = match change {
            FailureChange::Began(reason) => {
                *failing += 1;
                reason.as_str()
            }
            FailureChange::Changed(reason) => reason.as_str(),
            FailureChange::Ended => {
                *failing -= 1;
                "works again"
            }
        };

        let failure = match (*failing, counts.total) {
            (0, _) => None,
            (_, 1) => Some(format!("{}: {status}", self.name)),
            (failing, total) => Some(format!("{}: {status} ({failing} of {total} failing)", self.name)),
        };
        context.report_failure(failure);
    }
}
