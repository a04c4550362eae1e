//! Calls each collector on a thread of its own, so that a slow one delays no other.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use ccrt_collectors::CollectorRound;
use ccrt_config::ConfigError;
use ccrt_system::lock;

use super::{Reader, ScheduledCollector};
use crate::inlet::{Event, Inlet};
use crate::quiet::Quiet;
use crate::schedule::Grid;
use crate::{PartKind, PartStatus};

/// When a source collects. The grid is the agent's.
#[derive(Clone, Copy)]
pub(crate) enum Schedule {
    /// One round, with rates over `warm_up` if there are any.
    Once {
        warm_up: Duration,
        grid: Grid,
    },
    Forever(Grid),
}

#[derive(Default)]
struct Health {
    rounds: u64,
    skipped: u64,
    messages: u64,
    time: Duration,
    failure: Option<String>,
    /// When the round in progress is overdue.
    overdue: Option<Instant>,
    guest: Option<PartStatus>,
}

#[derive(Clone, Default)]
struct SharedHealth(Arc<Mutex<Health>>);

impl SharedHealth {
    fn lock(&self) -> MutexGuard<'_, Health> {
        lock(&self.0)
    }
}

/// A source's thread, which ends after its round when this is dropped.
pub(crate) struct Running {
    pub(crate) name: String,
    pub(crate) period: Option<Duration>,
    has_jitter: bool,
    grids: Sender<Grid>,
    health: SharedHealth,
}

impl Running {
    /// Whether it has exactly one round in each interval.
    pub(crate) fn keeps_step(&self, interval: Duration) -> bool {
        self.period.is_none_or(|period| period == interval) && !self.has_jitter
    }

    pub(crate) fn set_grid(&self, grid: Grid) {
        // A thread that has ended needs none.
        let _ = self.grids.send(grid);
    }

    pub(crate) fn status(&self) -> impl Iterator<Item = PartStatus> + use<> {
        let Health { rounds, skipped, messages, time, failure, overdue, guest } = &*self.health.lock();
        let stuck = overdue
            .filter(|overdue| Instant::now() > *overdue)
            .map(|_| "its round takes longer than its period".into());
        let counts =
            [("rounds", *rounds), ("skipped", *skipped), ("messages", *messages), ("time", time.as_nanos() as u64)];
        [PartStatus::new(PartKind::Collector, &self.name, stuck.or(failure.clone()), counts)]
            .into_iter()
            .chain(guest.clone())
    }
}

struct Worker {
    source: ScheduledCollector,
    inlet: Inlet,
    grids: Receiver<Grid>,
    quiet: Arc<Quiet>,
    health: SharedHealth,
}

impl ScheduledCollector {
    pub(crate) fn spawn(self, schedule: Schedule, inlet: Inlet, quiet: Arc<Quiet>) -> Result<Running, ConfigError> {
        let (grids, changes) = mpsc::channel();
        let health = SharedHealth::default();
        let running = Running {
            name: self.name.clone(),
            period: self.period,
            has_jitter: self.jitter > 0.0,
            grids,
            health: health.clone(),
        };
        let mut worker = Worker { source: self, inlet: inlet.clone(), grids: changes, quiet, health };
        let started = std::thread::Builder::new().name(running.name.replace('\0', "")).spawn(move || {
            let _last_word = Farewell(inlet);
            match schedule {
                Schedule::Once { warm_up, grid } => worker.run_once(warm_up, grid.period),
                Schedule::Forever(grid) => worker.run(grid),
            }
            drop(worker);
        });
        started.map(|_| running).map_err(|error| ConfigError::new(format!("can't start a thread: {error}")))
    }
}

/// Tells the router that a thread has ended, however it has.
struct Farewell(Inlet);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.send(Event::SourceEnded);
    }
}

impl Worker {
    fn wait_until(&self, instant: Instant) -> Result<Grid, RecvTimeoutError> {
        self.grids.recv_timeout(instant.saturating_duration_since(Instant::now()))
    }

    fn run_once(&mut self, warm_up: Duration, period: Duration) {
        let mut round = self.collect(period);
        let began = Instant::now();
        if round.is_baseline && matches!(self.wait_until(began + warm_up), Err(RecvTimeoutError::Timeout)) {
            round = self.collect(period);
        }
        self.send(round, None);
    }

    /// Sends a round at once, unless rounds are aligned, and then after each period.
    fn run(&mut self, intervals: Grid) {
        let period = self.source.period;
        let mut grid = intervals.with_period(period);
        let mut index = grid.index(Instant::now()) + u64::from(grid.is_aligned);
        loop {
            match self.wait_until(grid.beginning(index)) {
                Err(RecvTimeoutError::Disconnected) => return,
                Ok(intervals) => {
                    grid = intervals.with_period(period);
                    index = grid.index(Instant::now() + grid.period / 2) + 1;
                }
                Err(RecvTimeoutError::Timeout) => {
                    let round = self.collect(grid.period);
                    let next = (index + 1).max(grid.index(Instant::now()) + 1);
                    self.count_skipped(next - index - 1);
                    index = next;
                    if !grid.is_aligned {
                        grid.start += grid.period.mul_f64(self.source.jitter * fastrand::f64());
                    }
                    self.send(round, Some(grid.beginning(index)));
                }
            }
        }
    }

    fn collect(&mut self, period: Duration) -> CollectorRound {
        let is_exclusive = matches!(&self.source.reader, Reader::Native(collector) if collector.is_exclusive());
        let collect = || {
            self.health.lock().overdue = Some(Instant::now() + period);
            self.source.collect()
        };
        let round = if is_exclusive { self.quiet.measure(period, collect) } else { self.quiet.collect(collect) };
        let mut health = self.health.lock();
        let ScheduledCollector { name, reader, failure, .. } = &self.source;
        health.rounds += 1;
        health.time += round.instant.elapsed();
        health.failure = failure.as_ref().map(ToString::to_string);
        health.overdue = None;
        if let Reader::Guest(seat) = reader {
            health.guest = Some(PartStatus::of_guest(&format!("{}@collector.{name}", seat.settings().name), seat));
        }
        round
    }

    fn send(&self, round: CollectorRound, next_due: Option<Instant>) {
        self.source.board.post(&self.source.name, &round.messages, next_due);
        self.health.lock().messages += round.messages.len() as u64;
        self.inlet.send(Event::Round(round));
    }

    /// Rounds never overlap or pile up: those that a slow one ran into are left out.
    fn count_skipped(&mut self, rounds: u64) {
        let skipped = &mut self.health.lock().skipped;
        let before = std::mem::replace(skipped, *skipped + rounds);
        if ccrt_system::is_worth_logging(before, *skipped) {
            tracing::warn!(
                "collector {}: took longer than its period; {skipped} rounds skipped so far",
                self.source.name
            );
        }
    }
}
