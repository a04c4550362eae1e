//! The router's thread: it starts and stops the other parts, and deals with their events.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use ccrt_config::ConfigError;

use crate::blueprint::{Blueprint, Planned};
use crate::inlet::{Event, Inlet};
use crate::quiet::Quiet;
use crate::router::{Origin, Router};
use crate::schedule::{Grid, Interval};
use crate::sources::{Running, Schedule};
use crate::{AgentStatus, DeliverySummary, RunMode, ScheduledCollector};

/// The time over which a single round measures rates, at most.
const WARM_UP: Duration = Duration::from_millis(500);

/// How long a stop waits for rounds and requests in progress, and then for the sinks.
const TIME_TO_FINISH: Duration = Duration::from_secs(2);
const TIME_TO_DRAIN: Duration = Duration::from_secs(10);

/// A series is forgotten after between one and two of these without a message, or of three periods.
const IDLE: Duration = Duration::from_secs(1800);

pub(crate) struct Routing {
    pub(crate) router: Router,
    inlet: Inlet,
    events: Receiver<Event>,
    mode: RunMode,
    grid: Grid,
    interval: Interval,
    sources: Vec<Running>,
    quiet: Arc<Quiet>,
    /// How many sources' threads haven't ended.
    threads: usize,
    /// How many this interval has had, unless it has had received messages too.
    rounds: Option<usize>,
    is_stopping: bool,
}

impl Routing {
    pub(crate) fn start(
        blueprint: Blueprint,
        mode: RunMode,
        inlet: Inlet,
        events: Receiver<Event>,
    ) -> Result<Self, ConfigError> {
        let main = &blueprint.main;
        let grid = Grid::new(main.interval, main.is_aligned && mode == RunMode::Forever);
        let mut routing = Self {
            router: Router::new(main, inlet.clone()),
            inlet,
            events,
            mode,
            grid,
            interval: Interval::holding(Instant::now(), grid),
            sources: Vec::new(),
            quiet: Arc::default(),
            threads: 0,
            rounds: Some(0),
            is_stopping: false,
        };
        routing.apply(blueprint).map(|()| routing)
    }

    /// Starts the new parts, and stops those that are gone. Only a lack of threads makes it fail.
    pub(crate) fn apply(&mut self, Blueprint { main, sources, peers, router }: Blueprint) -> Result<(), ConfigError> {
        if self.is_stopping {
            return Err(ConfigError::new("the agent is stopping"));
        }
        self.router.apply(router, peers, self.mode)?;
        if self.mode == RunMode::Forever && (main.interval, main.is_aligned) != (self.grid.period, self.grid.is_aligned)
        {
            self.set_grid(Grid::new(main.interval, main.is_aligned));
            self.interval = Interval::holding(Instant::now(), self.grid);
        }
        let schedule = match self.mode {
            RunMode::Once => {
                Schedule::Once { warm_up: WARM_UP.min(main.duration).min(main.interval / 2), grid: self.grid }
            }
            RunMode::Forever => Schedule::Forever(self.grid),
        };
        let mut earlier = std::mem::take(&mut self.sources);
        let mut new = Vec::new();
        for Planned { name, new: source, .. } in sources {
            match source {
                Some(source) => new.push(source),
                None => self.sources.extend(earlier.extract_if(.., |running| running.name == name)),
            }
        }
        drop(earlier);
        new.into_iter().try_for_each(|source: ScheduledCollector| {
            self.sources.push(source.spawn(schedule, self.inlet.clone(), self.quiet.clone())?);
            self.threads += 1;
            Ok(())
        })
    }

    pub(crate) fn run(mut self) -> DeliverySummary {
        self.until_stopped();
        let in_step = self.sources.iter().all(|source| source.keeps_step(self.grid.period));
        let full_interval = in_step.then_some(self.sources.len());
        self.finish_work();
        // The aggregates of an interval that was cut short would show a dip that never was.
        let is_complete = full_interval.is_some() && self.rounds == full_interval;
        if (self.mode == RunMode::Once || is_complete) && !ccrt_system::commands_are_cancelled() {
            self.end_interval(Instant::now());
        }
        drop(self.events);
        // A receiver's poll may have left one running, and a sink may need its own to drain.
        ccrt_system::end_commands();
        self.router.close(Instant::now() + TIME_TO_DRAIN)
    }

    pub(crate) fn status(&mut self) -> AgentStatus {
        let mut parts: Vec<_> = self.sources.iter().flat_map(Running::status).collect();
        parts.extend(self.router.status());
        AgentStatus { time: ccrt_system::now(), parts }
    }

    fn is_busy(&self) -> bool {
        self.threads > 0 || self.router.has_receivers()
    }

    fn until_stopped(&mut self) {
        let mut idle_check = Instant::now() + self.idle();
        while !(self.is_stopping
            || self.router.has_lost_every_reader()
            || self.mode == RunMode::Once && !self.is_busy())
        {
            self.step(if self.mode == RunMode::Once { idle_check } else { self.interval.end() });
            if Instant::now() >= idle_check {
                self.router.retire_idle();
                idle_check = Instant::now() + self.idle();
            }
        }
    }

    fn idle(&self) -> Duration {
        IDLE.max(3 * self.sources.iter().filter_map(|source| source.period).fold(self.grid.period, Duration::max))
    }

    /// Gives rounds and requests in progress a moment, and then kills the commands that they wait for.
    fn finish_work(&mut self) {
        self.is_stopping = true;
        self.sources.clear();
        self.router.stop_receivers();
        for _ in 0..2 {
            let deadline = Instant::now() + TIME_TO_FINISH;
            while self.is_busy() && Instant::now() < deadline {
                self.step(deadline);
            }
            if self.is_busy() {
                ccrt_system::cancel_commands();
            }
        }
    }

    fn set_grid(&mut self, grid: Grid) {
        self.grid = grid;
        for source in &self.sources {
            source.set_grid(grid);
        }
    }

    /// Goes on with the interval that holds `moment`.
    fn end_interval(&mut self, moment: Instant) {
        let (start, end) = self.interval.times();
        self.router.end_interval(start, end);
        if let Some(grid) = self.grid.realigned() {
            self.set_grid(grid);
        }
        self.interval = Interval::holding(moment, self.grid);
        self.rounds = Some(0);
    }

    /// Waits until `deadline` for one event, and deals with it.
    fn step(&mut self, deadline: Instant) {
        let event = self.events.try_recv().ok().or_else(|| {
            self.router.forward();
            self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()
        });
        // A round that waited in the queue still counts for the interval in which it began.
        let moment = if let Some(Event::Round(round)) = &event { round.instant } else { Instant::now() };
        if self.mode == RunMode::Forever && moment >= self.interval.end() {
            self.end_interval(moment);
        }
        match event {
            Some(Event::Round(round)) => {
                self.rounds = self.rounds.map(|rounds| rounds + 1);
                self.router.accept(Origin::Collected, &round.messages, self.interval.times().0);
            }
            Some(Event::Received(name, submission)) => {
                self.rounds = None;
                self.router.receive(&name, submission, self.interval.times().0);
            }
            Some(Event::SourceEnded) => self.threads = self.threads.saturating_sub(1),
            Some(Event::ReceiverEnded(name)) => self.router.receiver_ended(&name),
            Some(Event::Task(task)) => {
                self.router.settle();
                task(self);
            }
            Some(Event::Stop) => self.is_stopping = true,
            Some(Event::Wake) | None => {}
        }
        self.router.take_from_lanes(false);
    }
}
