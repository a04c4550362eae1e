//! The loop of the receivers that ask for their data.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_system::lock;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::intake::ReceiverContext;
use crate::{HostRules, Source};

/// How long a target may take to close when the agent stops.
const FAREWELL: Duration = Duration::from_secs(1);

/// One thing to poll, such as a host or a query.
pub(crate) trait Target: Send + 'static {
    /// Delivers what it can get. The error says what it couldn't, in the same words each time.
    fn poll(&mut self, intake: &ReceiverContext) -> impl Future<Output = Result<(), String>> + Send;

    /// Gives back what it holds at its peer, after the last poll.
    fn close(&mut self) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// Bounds how many targets are polled at once. Clones share the bound.
#[derive(Clone)]
pub(crate) struct Fanout(Arc<Semaphore>);

impl Fanout {
    pub(crate) fn new(width: usize) -> Self {
        Self(Arc::new(Semaphore::new(width.min(Semaphore::MAX_PERMITS))))
    }

    /// Runs `work` when its turn has come.
    pub(crate) async fn in_turn<T>(&self, work: impl Future<Output = T>) -> T {
        let _turn = self.0.acquire().await;
        work.await
    }
}

/// A receiver that polls. Each target keeps its own schedule, so a slow one delays only itself.
pub(crate) struct Polling<T> {
    interval: Duration,
    targets: Vec<(String, Fanout, T)>,
    pub(crate) host_rules: Vec<HostRules>,
}

impl<T: Target> Polling<T> {
    pub(crate) fn every(interval: Duration) -> Self {
        Self { interval, targets: Vec::new(), host_rules: Vec::new() }
    }

    /// Adds a target, which the log calls `name`.
    pub(crate) fn add(&mut self, name: String, fanout: &Fanout, target: T) {
        self.targets.push((name, fanout.clone(), target));
    }
}

impl<T: Target> Source for Polling<T> {
    fn polls(&self) -> bool {
        true
    }

    fn host_rules(&self) -> &[HostRules] {
        &self.host_rules
    }

    fn run(self: Box<Self>, intake: ReceiverContext) -> BoxFuture<'static, ()> {
        let Self { interval, targets, .. } = *self;
        Box::pin(async move {
            let failures = Arc::new(Failures { targets: targets.len(), current: Mutex::default() });
            let mut tasks = JoinSet::new();
            for (index, (name, fanout, target)) in targets.into_iter().enumerate() {
                let intake = intake.clone();
                let failures = failures.clone();
                tasks.spawn(async move {
                    let note = |result| failures.note(index, &name, result, &intake);
                    attend(target, interval, &fanout, &intake, note).await;
                });
            }
            while tasks.join_next().await.is_some() {}
        })
    }
}

async fn attend(
    mut target: impl Target,
    period: Duration,
    fanout: &Fanout,
    intake: &ReceiverContext,
    note: impl Fn(Result<(), String>),
) {
    if intake.once {
        note(fanout.in_turn(target.poll(intake)).await);
        return fanout.in_turn(target.close()).await;
    }
    let mut ticks = interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut previous = None;
    while let Some(due) = intake.stop.unless_requested(ticks.tick()).await {
        let periods = previous.replace(due).map_or(1.0, |then| (due - then).div_duration_f64(period).round());
        intake.skip((periods as u64).saturating_sub(1));
        // Boxed, so that thousands of waiting targets take little memory.
        if let Some(result) = intake.stop.unless_requested(Box::pin(fanout.in_turn(target.poll(intake)))).await {
            note(result);
        }
    }
    tokio::select! {
        () = fanout.in_turn(target.close()) => {}
        () = sleep(FAREWELL) => {}
    }
}

/// The targets that fail at present, by their index.
struct Failures {
    targets: usize,
    current: Mutex<BTreeMap<usize, String>>,
}

impl Failures {
    /// Reports a target's result if it differs from its last one.
    fn note(&self, index: usize, name: &str, result: Result<(), String>, intake: &ReceiverContext) {
        let mut current = lock(&self.current);
        let news = match result {
            Err(failure) if current.insert(index, failure.clone()).as_ref() != Some(&failure) => failure,
            Ok(()) if current.remove(&index).is_some() => "works again".into(),
            _ => return,
        };
        intake.report(match (current.len(), self.targets) {
            (0, _) => Ok(()),
            (_, 1) => Err(format!("{name}: {news}")),
            (failing, all) => Err(format!("{name}: {news} ({failing} of {all} failing)")),
        });
    }
}
