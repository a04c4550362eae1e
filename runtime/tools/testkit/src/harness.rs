//! Runs a guest of any kind on a made-up node, whose files lie in a temporary folder.
//!
//! A *guest* is a running WebAssembly module. A *round* is one step of a test: an interval of input, or one call of a
//! collector. A *plan* is a processor's decision for a whole series, such as to drop it. A *scenario* is a loaded test
//! case, and a *mock* is its fixed answer to one of the guest's calls to the host.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use ccrt_message::{Batch, Message, Series, SeriesTable};
use ccrt_sandbox::{
    GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, GuestStatistics, HostContext, Module,
    SlowPathCause, TestEnvironment, Tier, TimerCall,
};
use ccrt_system::Host;
use tempfile::TempDir;

use crate::mocks::{MockBackend, MockRows, MockSet, MockTables};
use crate::scenario::TestScenario;

/// The batch size with which all messages of a round go to the guest at once.
pub(crate) const WHOLE_ROUND: usize = usize::MAX;

/// The number of lines of the guest's log that a failure shows.
const MAX_LOG_LINES: usize = 60;

/// The most ticks that a processor gets while the clock advances once. It misses the further ones, as a busy one would.
const MAX_TICKS_PER_ADVANCE: usize = 10_000;

/// A running instance of the guest, as the kind that the scenario asks for.
enum GuestUnderTest {
    Processor(Box<GuestProcessor>),
    Aggregator(Box<GuestAggregator>),
    Collector(Box<GuestCollector>),
}

/// A running guest, with the mocks and the clock that a test controls. A test starts one, sends it rounds of input, and
/// examines the output.
pub(crate) struct GuestHarness {
    guest: GuestUnderTest,
    table: SeriesTable,
    /// The guest's simulated clock and its captured log.
    environment: Arc<TestEnvironment>,
    mocks: Arc<MockBackend>,
    tables: MockTables,
    /// The folder that the guest sees as the node's `/`.
    node_root: TempDir,
    /// A line for each round in which a collector has failed. It stays empty for the other kinds.
    failed_rounds: Vec<String>,
    /// The time that a processor's batches have taken, in the guest and in the host.
    processing_time: Duration,
}

impl GuestHarness {
    /// Makes up the scenario's node, and starts a fresh instance of the module on it.
    pub(crate) fn start(module: &Module, scenario: &TestScenario) -> Result<Self> {
        let node_root = tempfile::tempdir()?;
        write_node_files(node_root.path(), scenario)?;
        let mocks = Arc::new(MockBackend::default());
        mocks.apply(&scenario.initial_mocks, node_root.path())?;
        let tables = MockTables::new(&scenario.settings.grants);
        scenario.initial_mocks.change_tables(&tables);
        let environment = Arc::new(TestEnvironment::default());
        environment.set_time(scenario.start);

        let host_context = HostContext {
            host: Host::new(node_root.path()).into(),
            backend: mocks.clone(),
            state: None,
            tables: tables.shared(),
            is_trial: false,
            test_environment: Some(environment.clone()),
        };
        let settings = GuestSettings { context: host_context, ..scenario.settings.clone() };
        let module = module.clone();
        let started = match scenario.kind {
            GuestKind::Processor => {
                GuestProcessor::start(module, settings).map(Box::new).map(GuestUnderTest::Processor)
            }
            GuestKind::Aggregator => {
                GuestAggregator::start(module, settings).map(Box::new).map(GuestUnderTest::Aggregator)
            }
            GuestKind::Collector => {
                GuestCollector::start(module, settings).map(Box::new).map(GuestUnderTest::Collector)
            }
        };
        let guest = started.map_err(|error| anyhow!(append_log(&error.to_string(), environment.take_log())))?;

        Ok(Self {
            guest,
            table: SeriesTable::default(),
            environment,
            mocks,
            tables,
            node_root,
            failed_rounds: Vec::new(),
            processing_time: Duration::ZERO,
        })
    }

    /// Runs every round of the scenario with its own messages, and returns the guest's output. At the end, a processor is
    /// flushed and an aggregator's windows are closed.
    pub(crate) fn run_all_rounds(&mut self, scenario: &TestScenario, batch_size: usize) -> Result<Vec<Message>> {
        let mut output = Vec::new();
        for (index, round) in scenario.rounds.iter().enumerate() {
            let round_start = scenario.round_start(index);
            // A tick at the very beginning of a round sees that round's mocks.
            self.advance_clock(round_start.saturating_sub(1), &mut output);
            self.apply_mocks(&round.mock_changes)?;
            self.advance_clock(round_start, &mut output);

            let mut remaining = &round.messages[..];
            for arrivals in round.arrivals.chunk_by(|earlier, later| earlier == later) {
                let (arriving, rest) = remaining.split_at(arrivals.len());
                self.advance_clock(arrivals[0], &mut output);
                self.send(arriving, batch_size, &mut output);
                remaining = rest;
            }
            self.send(remaining, batch_size, &mut output);
            self.end_round(scenario, index, &mut output);
        }

        if let Some(end) = scenario.end {
            self.advance_clock(end, &mut output);
        }
        self.call_timers(TimerCall::Flush, i64::MAX, &mut output);
        Ok(output)
    }

    /// Runs one round with these messages, and returns the guest's output. A collector ignores the messages. The clock
    /// jumps to the round's beginning, so a processor gets one tick at most.
    ///
    /// `index` may lie beyond the scenario's last round. The mocks then start over, while time goes on.
    pub(crate) fn run_round(
        &mut self,
        scenario: &TestScenario,
        index: usize,
        messages: &[Message],
        batch_size: usize,
    ) -> Result<Vec<Message>> {
        self.apply_mocks(&scenario.rounds[index % scenario.rounds.len()].mock_changes)?;
        let mut output = Vec::new();
        let round_start = scenario.round_start(index);
        self.environment.set_time(round_start);
        self.call_timers(TimerCall::Tick, round_start, &mut output);
        self.send(messages, batch_size, &mut output);
        self.end_round(scenario, index, &mut output);
        Ok(output)
    }

    fn apply_mocks(&self, changes: &MockSet) -> Result<()> {
        changes.change_tables(&self.tables);
        Ok(self.mocks.apply(changes, self.node_root.path())?)
    }

    /// Moves the clock forward to `time`, with a processor's ticks on the way, and closes the windows that are due.
    fn advance_clock(&mut self, time: i64, output: &mut Vec<Message>) {
        for _ in 0..MAX_TICKS_PER_ADVANCE {
            let GuestUnderTest::Processor(processor) = &mut self.guest else { break };
            let Some(wait) = processor.time_until_tick() else { break };
            let tick_time = self.environment.time().saturating_add(wait.as_nanos() as i64);
            if tick_time > time {
                break;
            }
            self.environment.set_time(tick_time);
            output.extend(processor.call_timer(TimerCall::Tick));
        }
        if time >= self.environment.time() {
            self.environment.set_time(time);
            self.call_timers(TimerCall::Tick, time, output);
        }
    }

    /// Makes `call` on a processor if that is due, or closes the windows of an aggregator that are due at `time`.
    fn call_timers(&mut self, call: TimerCall, time: i64, output: &mut Vec<Message>) {
        match &mut self.guest {
            GuestUnderTest::Processor(processor) => output.extend(processor.call_timer(call)),
            GuestUnderTest::Aggregator(aggregator) => {
                output.extend(aggregator.close_windows(time).into_iter().flat_map(|results| results.messages));
            }
            GuestUnderTest::Collector(_) => {}
        }
    }

    /// Sends `messages` to a processor or an aggregator, in batches.
    fn send(&mut self, messages: &[Message], batch_size: usize, output: &mut Vec<Message>) {
        let table = &mut self.table;
        for chunk in messages.chunks(batch_size) {
            let mut batch = to_batch(chunk, table);
            match &mut self.guest {
                GuestUnderTest::Processor(processor) => {
                    let began = Instant::now();
                    processor.process(&mut batch, table, &mut Vec::new());
                    self.processing_time += began.elapsed();
                    output.extend(batch.messages(table));
                }
                GuestUnderTest::Aggregator(aggregator) => aggregator.observe(batch.rows(), &batch, table),
                GuestUnderTest::Collector(_) => {}
            }
        }
    }

    /// Calls a collector, or ends the interval of an aggregator without windows.
    fn end_round(&mut self, scenario: &TestScenario, index: usize, output: &mut Vec<Message>) {
        let round_start = scenario.round_start(index);
        match &mut self.guest {
            GuestUnderTest::Aggregator(aggregator) if scenario.settings.window.is_none() => {
                output.extend(aggregator.finish(round_start, scenario.round_start(index + 1)));
            }
            GuestUnderTest::Collector(collector) => {
                let collected = collector.collect(round_start);
                if let Some(failure) = collected.failure {
                    self.failed_rounds.push(format!("round {}: {failure}", index + 1));
                }
                output.extend(collected.messages);
            }
            GuestUnderTest::Processor(_) | GuestUnderTest::Aggregator(_) => {}
        }
    }

    /// Makes the table and the guest forget the series that have had no message since the previous call.
    pub(crate) fn retire_idle_series(&mut self) {
        let retired = self.table.retire_idle();
        match &mut self.guest {
            GuestUnderTest::Processor(processor) => processor.retire(&retired),
            GuestUnderTest::Aggregator(aggregator) => aggregator.retire(&retired),
            GuestUnderTest::Collector(_) => {}
        }
    }

    /// Returns the report's word for how the messages of a series were handled. Returns `None` for a collector,
    /// and for a series that a processor has no plan for.
    pub(crate) fn tier_name(&mut self, series: &Series) -> Option<&'static str> {
        let id = self.table.intern(series);
        match &self.guest {
            GuestUnderTest::Processor(processor) => match processor.tier(id)? {
                Tier::Plan => Some("plan"),
                Tier::Numbers => Some("numbers"),
                Tier::Messages => Some("messages"),
            },
            GuestUnderTest::Aggregator(aggregator) if aggregator.has_selected(id) => Some("selected"),
            GuestUnderTest::Aggregator(_) => Some("ignored"),
            GuestUnderTest::Collector(_) => None,
        }
    }

    /// Returns the reason why a processor has got or returned the text of a series' messages, or `None` if it hasn't.
    pub(crate) fn slow_path_cause(&mut self, series: &Series) -> Option<SlowPathCause> {
        let GuestUnderTest::Processor(processor) = &mut self.guest else { return None };
        processor.slow_path_cause(self.table.intern(series), &self.table)
    }

    /// Returns true if the guest is a processor that is asked about each series, and shares no plan between series.
    pub(crate) fn plans_each_series(&self) -> bool {
        matches!(&self.guest, GuestUnderTest::Processor(processor) if !processor.shares_plans())
    }

    /// Returns true if the guest is a processor that has declared that it remembers nothing of earlier samples.
    pub(crate) fn is_stateless(&self) -> bool {
        matches!(&self.guest, GuestUnderTest::Processor(processor) if processor.is_stateless())
    }

    pub(crate) fn processing_time(&self) -> Duration {
        self.processing_time
    }

    /// Describes everything that the guest has decided about a series, or returns `None` if it has decided nothing.
    pub(crate) fn describe_plan(&mut self, series: &Series) -> Option<String> {
        match &self.guest {
            GuestUnderTest::Processor(processor) => processor.describe_plan(self.table.intern(series)),
            _ => self.tier_name(series).map(String::from),
        }
    }

    pub(crate) fn statistics(&self) -> GuestStatistics {
        match &self.guest {
            GuestUnderTest::Processor(processor) => processor.statistics(),
            GuestUnderTest::Aggregator(aggregator) => aggregator.statistics(),
            GuestUnderTest::Collector(collector) => collector.statistics(),
        }
    }

    /// Returns the present rows of a table that the guest may read or publish.
    pub(crate) fn table_rows(&self, name: &str) -> MockRows {
        self.tables.rows(name)
    }

    /// Returns the number of messages, results and rounds that the guest has failed on.
    pub(crate) fn failure_count(&self) -> u64 {
        self.statistics().failed + self.failed_rounds.len() as u64
    }

    /// Returns `message`, followed by the guest's log and its failed rounds. This empties the log.
    pub(crate) fn append_guest_log(&self, message: &str) -> String {
        let mut log = self.environment.take_log();
        log.extend_from_slice(&self.failed_rounds);
        append_log(message, log)
    }
}

/// Writes the files from which the host learns the node's name and CPU topology. CPUs are numbered as in
/// Linux: the first thread of every core, and then the next thread of every core.
fn write_node_files(root: &Path, scenario: &TestScenario) -> std::io::Result<()> {
    let topology = scenario.topology;
    for cpu_id in 0..topology.hwthread_count() {
        let socket = cpu_id / topology.cores % topology.sockets;
        let core = cpu_id % topology.cores;

        let cpu_folder = root.join(format!("sys/devices/system/cpu/cpu{cpu_id}"));
        fs::create_dir_all(cpu_folder.join("topology"))?;
        fs::create_dir_all(cpu_folder.join(format!("node{socket}")))?;
        fs::write(cpu_folder.join("topology/physical_package_id"), socket.to_string())?;
        fs::write(cpu_folder.join("topology/core_id"), core.to_string())?;
    }

    fs::create_dir_all(root.join("proc/sys/kernel"))?;
    fs::write(root.join("proc/sys/kernel/hostname"), &scenario.hostname)
}

fn to_batch(messages: &[Message], table: &mut SeriesTable) -> Batch {
    let mut batch = Batch::default();
    for message in messages {
        batch.push_message(message, table);
    }
    batch
}

/// Returns `message`, followed by the first lines of a guest's log, indented.
fn append_log(message: &str, mut log: Vec<String>) -> String {
    let message = message.trim_end();
    if log.is_empty() {
        return message.to_owned();
    }

    log.truncate(MAX_LOG_LINES);
    let indented = log.join("\n").replace('\n', "\n  ");
    format!("{message}\nthe guest's log:\n  {indented}")
}
