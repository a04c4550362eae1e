//! Reads the whole configuration, and runs the router's loop.

use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::{Duration, Instant};

use ccrt_collectors::Round;
use ccrt_config::{AgentConfig, MainConfig, Node, Problem};
use ccrt_message::{DEFAULT_MAX_SERIES, Message};
use ccrt_sinks::Sink;

use crate::router::{Origin, Router};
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
    Received(Vec<Message>),
    SourceEnded,
    Stop,
}

/// How long to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// One full round, rates included.
    Once,
    /// Until [`Inlet::stop`].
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

/// Reaches an agent from another thread.
pub struct Inlet(SyncSender<Event>);

impl Inlet {
    /// Hands the router messages from elsewhere, and waits while it is behind. Returns false if
    /// the agent has ended.
    pub fn receive(&self, messages: Vec<Message>) -> bool {
        self.0.send(Event::Received(messages)).is_ok()
    }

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
        let source = |(name, entry): &(String, Node)| Source::read(name, entry, &config.defaults, &modules);
        let mut sources: Vec<_> = config.collectors.entries()?.iter().map(source).collect::<Result<_, _>>()?;
        for (name, grant) in modules.all().flat_map(|(_, settings)| &settings.grants.collectors) {
            let source = sources.iter_mut().find(|source| source.name == *name && source.is_native);
            source.ok_or_else(|| grant.problem("there is no such native collector in \"collectors\""))?.board =
                Some(modules.board().clone());
            modules.board().post(name, None, Some(Instant::now()));
        }
        let router = Router::read(&config.router, config.main.max_series.unwrap_or(DEFAULT_MAX_SERIES), &modules)?;
        let sink = |(name, entry): &(String, Node)| {
            let sink = ccrt_sinks::configure(name, entry)?;
            Ok((Chain::read(&format!("sink.{name}"), sink.process_messages.as_ref(), &modules)?, sink))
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
        self.sources.iter_mut().for_each(Source::probe);
    }

    /// A way to reach the agent while it [runs](Self::run).
    pub fn inlet(&self) -> Inlet {
        Inlet(self.events.0.clone())
    }

    /// Opens the sinks, and collects.
    pub fn run(self, mode: Mode) -> Result<Summary, Problem> {
        let Self { main, sources, mut router, sinks, events: (sender, events) } = self;
        router.open(sinks)?;
        let grid = Grid { start: Instant::now(), period: main.interval };
        let warm_up = WARM_UP.min(main.duration).min(main.interval / 2);
        let idle = IDLE.max(3 * sources.iter().filter_map(|source| source.period).fold(main.interval, Duration::max));
        let full_interval = sources.iter().all(|source| source.keeps_step(main.interval)).then_some(sources.len());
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

        let mut routing = Routing {
            router,
            events,
            mode,
            grid,
            interval: Interval::holding(grid.start, grid),
            sources: running.len(),
            rounds: Some(0),
            idle,
        };
        routing.until_stopped();
        drop(running);
        routing.finish_rounds();
        // The aggregates of an interval that was cut short would show a dip that never was.
        let is_complete = full_interval.is_some() && routing.rounds == full_interval;
        if (mode == Mode::Once || is_complete) && !ccrt_system::commands_are_cancelled() {
            routing.end_interval(Instant::now());
        }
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
    /// How many this interval has had, unless it has had received messages too.
    rounds: Option<usize>,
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

    /// Goes on with the interval that holds `moment`.
    fn end_interval(&mut self, moment: Instant) {
        let (start, end) = self.interval.times();
        self.router.end_interval(start, end);
        (self.interval, self.rounds) = (Interval::holding(moment, self.grid), Some(0));
    }

    /// Waits until `deadline` for one event, and deals with it.
    fn step(&mut self, deadline: Instant) -> Option<Event> {
        let event = self.events.try_recv().ok().or_else(|| {
            self.router.forward();
            self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()
        });
        // A round that waited in the queue still counts for the interval in which it began.
        let moment = if let Some(Event::Round(round)) = &event { round.instant } else { Instant::now() };
        if self.mode == Mode::Forever && moment >= self.interval.end() {
            self.end_interval(moment);
        }
        match &event {
            Some(Event::Round(round)) => {
                self.rounds = self.rounds.map(|rounds| rounds + 1);
                self.router.accept(Origin::Collected, &round.messages, self.interval.times().0);
            }
            Some(Event::Received(messages)) => {
                self.rounds = None;
                self.router.accept(Origin::Received, messages, self.interval.times().0);
            }
            Some(Event::SourceEnded) => self.sources -= 1,
            _ => {}
        }
        event
    }
}
