//! Runs each collector on a thread of its own, so that a slow one delays no other.
//!
//! A round is one call of a collector. Rounds follow a grid, which is an endless row of intervals of the same length. A
//! collector is either native (built in) or a guest (a running WebAssembly module).

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_api::{PartKind, PartStatus};
use ccrt_collectors::CollectorRound;
use ccrt_config::ConfigError;
use ccrt_system::lock;

use crate::collector::ScheduledCollector;
use crate::event::{RouterEvent, RouterSender};
use crate::job_table::JobTableWatcher;
use crate::measurement_gate::MeasurementGate;
use crate::schedule::{ClockReading, IntervalGrid};

/// The event loop's instruction to a new collector thread: collect once, or keep collecting on a grid.
#[derive(Clone, Copy)]
pub(crate) enum CollectorSchedule {
    /// The thread sends one round, with any rates measured over `warm_up`. The round is overdue after `period`.
    Once { warm_up: Duration, period: Duration },
    /// The thread follows the agent's grid, or the collector's own period, until it is stopped.
    Forever(IntervalGrid),
}

/// A collector's statistics and health. The collector's thread writes them, and the router's thread reads them for the
/// agent's status.
#[derive(Default)]
struct CollectorCounters {
    rounds: u64,
    /// The number of rounds that were left out because the one before took too long.
    skipped: u64,
    /// The number of messages that have been sent to the router.
    messages: u64,
    /// The time that all rounds have taken together.
    time: Duration,
    /// The reason why the latest round failed. `None` means that it succeeded, or that there was none yet.
    failure: Option<String>,
    /// The moment at which the round in progress is overdue. `None` means that none is in progress.
    round_deadline: Option<Instant>,
    /// The status of the collector's guest after its latest round. A native collector has none.
    guest: Option<PartStatus>,
}

/// The router's handle to a collector's thread. When this is dropped, the thread ends after its round.
pub(crate) struct CollectorThread {
    pub(crate) name: String,
    /// The collector's own period. `None` means the agent's interval.
    pub(crate) period: Option<Duration>,
    /// True if a random delay is added between the collector's rounds.
    has_jitter: bool,
    /// The channel that tells the thread of the agent's new grid. Closing it stops the thread.
    grid_changes: Sender<IntervalGrid>,
    counters: Arc<Mutex<CollectorCounters>>,
}

impl CollectorThread {
    /// Starts a thread that sends the rounds of `collector` to `router`.
    pub(crate) fn spawn(
        collector: ScheduledCollector,
        schedule: CollectorSchedule,
        router: RouterSender,
        gate: Arc<MeasurementGate>,
        jobs: JobTableWatcher,
    ) -> Result<Self, ConfigError> {
        let (grid_sender, grid_receiver) = mpsc::channel();
        let thread = Self {
            name: collector.name.clone(),
            period: collector.period,
            has_jitter: collector.jitter > 0.0,
            grid_changes: grid_sender,
            counters: Arc::default(),
        };
        let runner = CollectorRunner {
            collector,
            router: router.clone(),
            grid_changes: grid_receiver,
            gate,
            jobs,
            counters: thread.counters.clone(),
        };
        let run = move || {
            // The runner, and with it the collector, is dropped before the router hears of the end.
            let _notifier = CollectorEndNotifier(router);
            runner.run(schedule);
        };
        // A thread's name can't hold a NUL byte, though a key in the configuration can.
        match std::thread::Builder::new().name(thread.name.replace('\0', "")).spawn(run) {
            Ok(_) => Ok(thread),
            Err(error) => Err(ConfigError::new(format!("can't start a thread: {error}"))),
        }
    }

    /// Returns true if the collector has exactly one round in each interval of this length.
    pub(crate) fn has_one_round_in_each(&self, interval: Duration) -> bool {
        self.period.is_none_or(|period| period == interval) && !self.has_jitter
    }

    /// Makes the collector follow the agent's new grid.
    pub(crate) fn set_grid(&self, grid: IntervalGrid) {
        // A thread that has ended needs no grid.
        let _ = self.grid_changes.send(grid);
    }

    /// Returns the collector's status, followed by its guest's status if it has a guest.
    pub(crate) fn status(&self) -> Vec<PartStatus> {
        let counters = lock(&self.counters);
        let failure = match counters.round_deadline {
            Some(deadline) if Instant::now() > deadline => Some("its round takes longer than its period".into()),
            _ => counters.failure.clone(),
        };
        let counts = [
            ("rounds", counters.rounds),
            ("skipped", counters.skipped),
            ("messages", counters.messages),
            ("time", counters.time.as_nanos() as u64),
        ];
        let mut parts = vec![PartStatus::new(PartKind::Collector, &self.name, failure, counts)];
        parts.extend(counters.guest.clone());
        parts
    }
}

/// A guard that tells the router when a collector's thread ends, even by a panic.
struct CollectorEndNotifier(RouterSender);

impl Drop for CollectorEndNotifier {
    fn drop(&mut self) {
        self.0.send(RouterEvent::CollectorEnded);
    }
}

/// The loop on a collector's thread, which calls the collector on schedule and sends each round to the router.
struct CollectorRunner {
    collector: ScheduledCollector,
    router: RouterSender,
    grid_changes: Receiver<IntervalGrid>,
    gate: Arc<MeasurementGate>,
    jobs: JobTableWatcher,
    counters: Arc<Mutex<CollectorCounters>>,
}

impl CollectorRunner {
    fn run(mut self, schedule: CollectorSchedule) {
        match schedule {
            CollectorSchedule::Once { warm_up, period } => self.run_once(warm_up, period),
            CollectorSchedule::Forever(grid) => self.run_forever(grid),
        }
    }

    /// Sends one round. A collector with rates needs a second reading for that, after `warm_up`.
    fn run_once(&mut self, warm_up: Duration, period: Duration) {
        let mut round = self.collect(period);
        if round.is_baseline && self.wait_until(Instant::now() + warm_up) == Err(RecvTimeoutError::Timeout) {
            round = self.collect(period);
        }
        let next_round = None;
        self.send(round, next_round);
    }

    /// Sends a round after each period. The first comes at once, unless rounds are aligned to the wall clock.
    fn run_forever(&mut self, agent_grid: IntervalGrid) {
        let mut grid = agent_grid.with_period(self.collector.period, ClockReading::now());
        let mut next_index = grid.index(Instant::now());
        if grid.is_aligned {
            next_index += 1;
        }
        loop {
            match self.wait_until(grid.beginning(next_index)) {
                Err(RecvTimeoutError::Disconnected) => return,
                Ok(agent_grid) => {
                    // The next round is at least half a period away, so that its rates aren't measured over a tiny
                    // span.
                    grid = agent_grid.with_period(self.collector.period, ClockReading::now());
                    next_index = grid.index(Instant::now() + grid.period / 2) + 1;
                }
                Err(RecvTimeoutError::Timeout) => {
                    let round = self.collect(grid.period);
                    // Rounds never overlap or pile up: those that a slow round has run into are left out.
                    let current_index = grid.index(Instant::now()).max(next_index);
                    self.count_skipped(current_index - next_index);
                    next_index = current_index + 1;
                    if !grid.is_aligned {
                        grid.start += grid.period.mul_f64(self.collector.jitter * fastrand::f64());
                    }
                    self.send(round, Some(grid.beginning(next_index)));
                }
            }
        }
    }

    /// Sleeps until `instant` (`Timeout`), until a new grid arrives (`Ok`), or until the handle is dropped
    /// (`Disconnected`).
    fn wait_until(&self, instant: Instant) -> Result<IntervalGrid, RecvTimeoutError> {
        self.grid_changes.recv_timeout(instant.saturating_duration_since(Instant::now()))
    }

    /// Runs one round when the measurement gate allows it, and updates the counters.
    fn collect(&mut self, period: Duration) -> CollectorRound {
        let is_exclusive = self.collector.is_exclusive();
        let run_round = || {
            lock(&self.counters).round_deadline = Some(Instant::now() + period);
            if !is_exclusive {
                self.jobs.begin_refresh();
            }
            self.collector.collect()
        };
        let round = if is_exclusive { self.gate.measure(period, run_round) } else { self.gate.collect(run_round) };

        let mut counters = lock(&self.counters);
        counters.rounds += 1;
        counters.time += round.instant.elapsed();
        counters.failure = self.collector.failure();
        counters.round_deadline = None;
        counters.guest = self.collector.guest_status();
        round
    }

    /// Hands a round to the router and to guests that read it. `next_round` is `None` if none will follow.
    fn send(&self, round: CollectorRound, next_round: Option<Instant>) {
        self.collector.latest_rounds.publish(&self.collector.name, &round.messages, next_round);
        lock(&self.counters).messages += round.messages.len() as u64;
        self.jobs.refresh();
        self.router.send(RouterEvent::Round(round));
    }

    fn count_skipped(&self, rounds: u64) {
        let mut counters = lock(&self.counters);
        let before = counters.skipped;
        counters.skipped += rounds;
        if ccrt_system::is_worth_logging(before, counters.skipped) {
            tracing::warn!(
                "collector {}: took longer than its period; {} rounds skipped so far",
                self.collector.name,
                counters.skipped
            );
        }
    }
}
