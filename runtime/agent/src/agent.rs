//! Reads the whole configuration, and runs the router's loop.

use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::{Duration, Instant};

use ccrt_collectors::Round;
use ccrt_config::{AgentConfig, MainConfig, Node, Problem};
use ccrt_message::DEFAULT_MAX_SERIES;
use ccrt_sinks::Sink;

use crate::router::Router;
use crate::schedule::{Grid, Interval};
use crate::sources::{Link, Source};
use crate::{Chain, Modules, Surroundings};

/// The time over which a single round measures rates, at most.
const WARM_UP: Duration = Duration::from_millis(500);

/// How long a stop waits for rounds in progress, and then for the sinks.
const TIME_TO_FINISH: Duration = Duration::from_secs(2);
const TIME_TO_DRAIN: Duration = Duration::from_secs(10);

/// A series is forgotten after between one and two of these without a message, or of three periods.
const IDLE: Duration = Duration::from_secs(1800);

const WAITING_ROUNDS: usize = 64;

pub(crate) enum Event {
    Round(Round),
    SourceEnded,
    Stop,
}

/// How long to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One full round, rates included.
    Once,
    /// Until a [`Stopper`] says so.
    Forever,
}

/// What became of the messages, summed over the sinks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Written.
    pub delivered: u64,
    /// Neither written nor dropped by a rule.
    pub lost: u64,
}

/// Stops an agent from another thread.
pub struct Stopper(SyncSender<Event>);

impl Stopper {
    /// Makes the agent finish its rounds, drain its sinks and return.
    pub fn stop(&self) {
        // It may have returned already.
        let _ = self.0.send(Event::Stop);
    }
}

/// An agent whose configuration, rules and modules are in order.
pub struct Agent {
    main: MainConfig,
    sources: Vec<Source>,
    router: Router,
    sinks: Vec<(Chain, Sink)>,
    events: (SyncSender<Event>, Receiver<Event>),
}

impl Agent {
    /// Reads the configuration and starts its guests. Opens no sink, and reads no hardware.
    pub fn configure(root: &Node, mut surroundings: Surroundings) -> Result<Self, Problem> {
        let config = AgentConfig::from_root(root)?;
        surroundings.state_directory = config.main.state_directory.clone().or(surroundings.state_directory);
        let mut modules = Modules::new(surroundings);
        modules.read(&config.modules)?;

        if let Some((_, entry)) = config.receivers.entries()?.first() {
            return Err(entry.key_problem("this version has no receivers"));
        }
        let source = |(name, entry): &(String, Node)| Source::read(name, entry, &modules);
        let sources: Vec<_> = config.collectors.entries()?.iter().map(source).collect::<Result<_, _>>()?;
        let router = Router::read(&config.router, config.main.max_series.unwrap_or(DEFAULT_MAX_SERIES), &modules)?;
        let sink = |(name, entry): &(String, Node)| {
            let sink = ccrt_sinks::configure(name, entry)?;
            Ok((Chain::read(&format!("rules of sink {name}"), sink.process_messages.as_ref(), &modules)?, sink))
        };
        let sinks: Vec<_> = config.sinks.entries()?.iter().map(sink).collect::<Result<_, Problem>>()?;
        if sinks.is_empty() {
            return Err(config
                .sinks
                .problem(r#"there is no sink; for a start, use "sinks": {"out": {"type": "stdout"}}"#));
        }
        if sources.is_empty() {
            root.warn(config.collectors.problem("there is no collector"));
        }
        Ok(Self { main: config.main, sources, router, sinks, events: mpsc::sync_channel(WAITING_ROUNDS) })
    }

    /// Tries each native collector once, and logs a warning for those that this node can't serve.
    pub fn probe(&mut self) {
        self.sources.iter_mut().for_each(|source| drop(source.collect()));
    }

    /// A way to end [`run`](Self::run).
    pub fn stopper(&self) -> Stopper {
        Stopper(self.events.0.clone())
    }

    /// Opens the sinks, and collects.
    pub fn run(self, mode: Mode) -> Result<Summary, Problem> {
        let Self { main, sources, mut router, sinks, events: (sender, events) } = self;
        router.open(sinks)?;
        let grid = Grid { start: Instant::now(), period: main.interval };
        let warm_up = WARM_UP.min(main.duration).min(main.interval / 2);
        let start = |source: Source| {
            let (keep_running, running) = mpsc::channel();
            let link = Link { events: sender.clone(), running };
            let thread = std::thread::Builder::new().name(source.name.replace('\0', ""));
            let started = thread.spawn(move || {
                if mode == Mode::Once { source.run_once(warm_up, &link) } else { source.run(grid, &link) }
            });
            started.map(|_| keep_running).map_err(|error| Problem::new(format!("can't start a thread: {error}")))
        };
        let running: Vec<Sender<()>> = sources.into_iter().map(start).collect::<Result<_, _>>()?;

        let idle = IDLE.max(3 * main.interval);
        let mut routing =
            Routing { router, events, mode, grid, interval: Interval::current(grid), sources: running.len(), idle };
        routing.until_stopped();
        drop(running);
        routing.finish_rounds();
        Ok(routing.router.close(Instant::now() + TIME_TO_DRAIN))
    }
}

/// The router's thread at work.
struct Routing {
    router: Router,
    events: Receiver<Event>,
    mode: Mode,
    grid: Grid,
    interval: Interval,
    /// How many haven't ended.
    sources: usize,
    idle: Duration,
}

impl Routing {
    fn until_stopped(&mut self) {
        let mut idle_check = Instant::now() + self.idle;
        while !(self.router.has_lost_every_reader() || self.mode == Mode::Once && self.sources == 0) {
            let wake = if self.mode == Mode::Once { idle_check } else { self.interval.end() };
            if matches!(self.step(wake), Some(Event::Stop)) {
                return;
            }
            if Instant::now() >= idle_check {
                self.router.retire_idle();
                idle_check = Instant::now() + self.idle;
            }
        }
    }

    /// Gives rounds in progress a moment, and then kills the commands that they wait for.
    fn finish_rounds(&mut self) {
        for _ in 0..2 {
            let deadline = Instant::now() + TIME_TO_FINISH;
            while self.sources > 0 && Instant::now() < deadline {
                self.step(deadline);
            }
            if self.sources > 0 {
                ccrt_system::cancel_commands();
            }
        }
    }

    /// Waits until `deadline` for one event, and deals with it.
    fn step(&mut self, deadline: Instant) -> Option<Event> {
        let event = self.events.try_recv().ok().or_else(|| {
            self.router.forward();
            self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()
        });
        if self.mode == Mode::Forever && Instant::now() >= self.interval.end() {
            self.interval = Interval::current(self.grid);
        }
        match &event {
            Some(Event::Round(round)) => {
                let began = if self.mode == Mode::Once { self.grid.start } else { round.instant };
                self.router.accept(&round.messages, self.interval.time_of(began));
            }
            Some(Event::SourceEnded) => self.sources -= 1,
            _ => {}
        }
        event
    }
}
