//! The loop of the router's thread: it starts and stops the other parts, and handles their events.
//!
//! The topology is the set of parts that a configuration describes: collectors, receivers, rules and sinks. A round is
//! one call of a collector, and the grid is the row of equally long intervals that rounds follow.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use ccrt_api::{AgentStatus, PartKind, PartStatus};
use ccrt_capabilities::{SharedTable, TableStatus};
use ccrt_config::ConfigError;
use ccrt_pipeline::ProcessContext;
use ccrt_system::Host;

use crate::aggregates::MessageOrigin;
use crate::collector_thread::{CollectorSchedule, CollectorThread};
use crate::event::{RouterEvent, RouterSender};
use crate::interval_tracker::IntervalTracker;
use crate::job_table::JobTableWatcher;
use crate::measurement_gate::MeasurementGate;
use crate::router::{SharedRouter, StopPhase};
use crate::run::{DeliverySummary, RunMode};
use crate::schedule::{ClockReading, IntervalGrid};
use crate::topology::{PlannedCollector, Topology};

/// The longest time over which rates are measured in [`RunMode::Once`].
const MAX_WARM_UP: Duration = Duration::from_millis(500);

/// The time that shutdown waits for rounds and requests in progress. If it then kills their commands, it waits again.
const FINISH_TIMEOUT: Duration = Duration::from_secs(2);

/// The time from the beginning of a shutdown within which modules must finish the messages that wait for them.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(10);

/// The least time for each phase of a shutdown, so that a blocked module doesn't cost the later ones their flush.
const MIN_PHASE_TIMEOUT: Duration = Duration::from_secs(1);

/// The further time in which a module that is behind must finish its current batch and its flush.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// The time that shutdown gives the sinks to deliver what they hold.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// The agent's main loop, which starts and stops the parts of a topology, and passes their events to the router.
pub(crate) struct EventLoop {
    router: SharedRouter,
    sender: RouterSender,
    events: Receiver<RouterEvent>,
    mode: RunMode,
    intervals: IntervalTracker,
    collectors: Vec<CollectorThread>,
    measurement_gate: Arc<MeasurementGate>,
    host: Arc<Host>,
    /// The tables whose health is shown.
    tables: Vec<SharedTable>,
    jobs: JobTableWatcher,
    /// The number of collector threads that haven't ended, including those that have been told to stop.
    live_collector_threads: usize,
    is_stopping: bool,
}

impl EventLoop {
    /// Starts the collectors, receivers and sinks of `topology`.
    pub(crate) fn start(
        topology: Topology,
        mode: RunMode,
        context: &ProcessContext,
        sender: RouterSender,
        events: Receiver<RouterEvent>,
    ) -> Result<Self, ConfigError> {
        let main = &topology.main;
        // A single round leaves a running agent's unfinished work alone.
        let state_folder = context.state_folder("state").filter(|_| mode == RunMode::Forever);
        let mut event_loop = Self {
            router: SharedRouter::new(main, state_folder, sender.clone()),
            sender,
            events,
            mode,
            intervals: IntervalTracker::new(mode, main.interval, main.is_aligned, ClockReading::now()),
            collectors: Vec::new(),
            measurement_gate: Arc::default(),
            host: context.host.clone(),
            tables: Vec::new(),
            jobs: JobTableWatcher::default(),
            live_collector_threads: 0,
            is_stopping: false,
        };
        event_loop.apply(topology)?;
        event_loop.router.lock().interval_time = event_loop.intervals.start_time();
        event_loop.router.lock().restore_backlogs();
        Ok(event_loop)
    }

    /// Handles events until the run ends, and then shuts every part down.
    pub(crate) fn run(mut self) -> DeliverySummary {
        while !self.is_done() {
            self.step(self.intervals.deadline());
            if self.intervals.take_idle_check(Instant::now()) {
                self.router.lock().retire_idle();
            }
        }

        // A run that ends by itself, as `--once` does, gives its modules all the time that their limits allow.
        let has_ended_by_itself = !self.is_stopping && !self.router.lock().are_all_sinks_closed();
        let mut backlog_deadline = (!has_ended_by_itself).then(|| Instant::now() + BACKLOG_TIMEOUT);
        let rounds_per_interval = self.rounds_per_interval();
        self.finish_work_in_progress();
        // A round whose command was killed is incomplete, and so is its interval.
        let is_complete = !ccrt_system::commands_are_cancelled();
        for phase in StopPhase::ALL {
            if phase == StopPhase::Aggregators
                && is_complete
                && let Some(interval) = self.intervals.last_interval(rounds_per_interval)
            {
                self.router.lock().end_interval(interval);
            }
            self.router.lock().begin_stop_phase(phase, is_complete && self.mode == RunMode::Once);
            self.finish_phase(phase, &mut backlog_deadline);
        }
        drop(self.events);
        // A receiver's poll may have left a command running, and a sink may need new ones to drain.
        ccrt_system::end_commands();
        self.router.lock().close(DRAIN_TIMEOUT)
    }

    fn is_done(&self) -> bool {
        self.is_stopping
            || self.router.lock().are_all_sinks_closed()
            || (self.mode == RunMode::Once && !self.has_sources())
    }

    /// Returns true while a collector or a receiver may still send messages.
    fn has_sources(&self) -> bool {
        self.live_collector_threads > 0 || self.router.lock().has_receivers()
    }

    /// Returns the number of rounds in every full interval, or `None` if a collector has jitter or another period.
    fn rounds_per_interval(&self) -> Option<usize> {
        let period = self.intervals.grid().period;
        if self.collectors.iter().all(|collector| collector.has_one_round_in_each(period)) {
            return Some(self.collectors.len());
        }
        None
    }

    /// Stops the collectors and receivers. Their work in progress gets a moment, and then its commands are killed.
    fn finish_work_in_progress(&mut self) {
        self.is_stopping = true;
        self.collectors.clear();
        self.router.lock().stop_receivers();
        // The first pass waits for the work to finish, and the second for the killed commands to end.
        for _ in 0..2 {
            let deadline = Instant::now() + FINISH_TIMEOUT;
            while self.has_sources() && Instant::now() < deadline {
                self.step(deadline);
            }
            if self.has_sources() {
                ccrt_system::cancel_commands();
            }
        }
    }

    /// Handles events until the stages of `phase` have no more results to give, or until `deadline`. Without a deadline,
    /// a request to stop sets one. No further interval ends.
    fn finish_phase(&mut self, phase: StopPhase, deadline: &mut Option<Instant>) {
        let earliest_end = Instant::now() + MIN_PHASE_TIMEOUT;
        loop {
            self.router.lock().take_results(Instant::now());
            self.router.lock().flush();
            let mut end = deadline.map_or(Instant::now() + BACKLOG_TIMEOUT, |deadline| deadline.max(earliest_end));
            if self.router.lock().has_finished(phase) {
                return;
            }
            if Instant::now() >= end {
                let is_flushing = self.router.lock().skip_backlogs(phase);
                end += FLUSH_TIMEOUT;
                if !is_flushing || Instant::now() >= end {
                    return;
                }
            }
            match self.next_event(end) {
                Some(RouterEvent::Stop) => *deadline = deadline.or(Some(Instant::now() + BACKLOG_TIMEOUT)),
                Some(event) => self.handle(event),
                None => {}
            }
        }
    }

    /// Waits until `deadline` for one event, ends the interval if that is due, and handles the event.
    fn step(&mut self, deadline: Instant) {
        let event = self.next_event(deadline);
        let now = ClockReading::now();
        // A round that waited in the channel still counts for the interval in which it began.
        let moment = match &event {
            Some(RouterEvent::Round(round)) => round.instant,
            _ => now.instant,
        };
        if let Some(ended) = self.intervals.advance(moment, now) {
            self.jobs.empty_if_stuck();
            self.router.lock().interval_time = self.intervals.start_time();
            self.router.lock().end_interval(ended.interval);
            self.router.lock().take_results(now.instant);
            if let Some(grid) = ended.new_grid {
                self.move_collectors_to(grid);
            }
        }
        if let Some(event) = event {
            self.handle(event);
        }
        self.router.lock().take_results(now.instant);
    }

    /// Returns the next event, or `None` at `deadline` or at the router's own. Messages wait for a fuller batch only
    /// while events are queued.
    fn next_event(&mut self, deadline: Instant) -> Option<RouterEvent> {
        if let Ok(event) = self.events.try_recv() {
            return Some(event);
        }
        // A loop that waits for the end of all work has to see each result.
        let is_ending = self.is_stopping || self.mode == RunMode::Once;
        let router_deadline = self.router.lend((!is_ending).then(|| self.intervals.current()));
        let deadline = router_deadline.map_or(deadline, |other| other.min(deadline));
        let event = self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
        if self.router.take_back() {
            self.intervals.count_received_payload();
        }
        event
    }

    /// Handles one event. A reply that can't be sent is ignored, since its requester has given up.
    fn handle(&mut self, event: RouterEvent) {
        match event {
            RouterEvent::Round(round) => {
                self.intervals.count_collector_round();
                self.router.lock().accept(MessageOrigin::Collected, &round.messages, self.intervals.start_time());
            }
            RouterEvent::Received(name, submission) => {
                self.intervals.count_received_payload();
                self.router.lock().receive(&name, submission, self.intervals.start_time());
            }
            RouterEvent::CollectorEnded => self.live_collector_threads = self.live_collector_threads.saturating_sub(1),
            RouterEvent::ReceiverEnded(name) => self.router.lock().receiver_ended(&name),
            // This event only wakes the loop, which looks for results after every event.
            RouterEvent::Wake => {}
            RouterEvent::Status(reply) => {
                self.router.lock().take_results(Instant::now());
                self.router.lock().flush();
                let _ = reply.send(self.status());
            }
            RouterEvent::Tap { request, lines, reply } => {
                self.router.lock().flush();
                let _ = reply.send(self.router.lock().tap(&request, lines));
            }
            RouterEvent::Reload { topology, reply } => {
                self.router.lock().flush();
                let _ = reply.send(self.apply(*topology));
            }
            RouterEvent::Stop => self.is_stopping = true,
        }
    }

    /// Starts the new parts of `topology`, and stops those that it lacks. Fails if a thread can't be started, or during
    /// shutdown.
    fn apply(&mut self, topology: Topology) -> Result<(), ConfigError> {
        if self.is_stopping {
            return Err(ConfigError::new("the agent is stopping"));
        }
        let Topology { main, collectors, peers, router, tables } = topology;
        self.tables = tables.in_use();
        if let Some(table) = tables.local_jobs() {
            let polls = !peers.receivers.is_empty();
            self.jobs.start(table.clone(), self.host.clone(), polls)?;
        }
        self.router.lock().apply(router, peers, self.mode)?;
        if let Some(grid) = self.intervals.reconfigure(main.interval, main.is_aligned, ClockReading::now()) {
            self.move_collectors_to(grid);
        }
        let grid = self.intervals.grid();
        let schedule = match self.mode {
            RunMode::Once => {
                let warm_up = MAX_WARM_UP.min(main.duration).min(main.interval / 2);
                CollectorSchedule::Once { warm_up, period: grid.period }
            }
            RunMode::Forever => CollectorSchedule::Forever(grid),
        };
        self.replace_collectors(collectors, schedule)
    }

    fn replace_collectors(
        &mut self,
        planned: Vec<PlannedCollector>,
        schedule: CollectorSchedule,
    ) -> Result<(), ConfigError> {
        let mut previous = std::mem::take(&mut self.collectors);
        let mut new_collectors = Vec::new();
        for PlannedCollector { name, new } in planned {
            match new {
                Some(collector) => new_collectors.push(collector),
                None => self.collectors.extend(previous.extract_if(.., |thread| thread.name == name)),
            }
        }
        // The threads that remain here have been replaced or removed, and end after their rounds.
        drop(previous);

        for collector in new_collectors {
            let gate = self.measurement_gate.clone();
            let thread = CollectorThread::spawn(collector, schedule, self.sender.clone(), gate, self.jobs.clone())?;
            self.collectors.push(thread);
            self.live_collector_threads += 1;
        }
        let longest_period = self.collectors.iter().filter_map(|collector| collector.period).max();
        self.intervals.set_longest_collector_period(longest_period.unwrap_or_default());
        Ok(())
    }

    fn move_collectors_to(&self, grid: IntervalGrid) {
        for collector in &self.collectors {
            collector.set_grid(grid);
        }
    }

    fn status(&mut self) -> AgentStatus {
        let mut parts: Vec<_> = self.collectors.iter().flat_map(CollectorThread::status).collect();
        parts.extend(self.router.lock().status());
        for table in &self.tables {
            let TableStatus { rows, changes, failure } = table.status();
            parts.push(PartStatus::new(PartKind::Table, table.name(), failure, [("rows", rows), ("changes", changes)]));
        }
        AgentStatus { time: ccrt_system::now(), parts }
    }
}
