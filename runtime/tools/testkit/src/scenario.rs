//! Loads a test case's settings and input, and divides the input into rounds.
//!
//! A *scenario* is a test case that has been loaded, ready to run on a guest (a running WebAssembly module). A *round*
//! is one step of a test: an interval of input, or one call of a collector.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccrt_config::{ConfigError, ConfigNode, Located, PositiveDuration, choose};
use ccrt_message::Message;
use ccrt_sandbox::{GuestKind, GuestSettings, Module};

use crate::case_file::{
    FloatTolerance, MockTopology, NANOSECONDS_PER_SECOND, RawCaseEnvironmentConfig, RawCaseTimingConfig,
};
use crate::clock_lines::ClockedInput;
use crate::lines::parse_messages;
use crate::mocks::{MockRows, MockSet, read_rows};

/// The start of the first round unless the case or its input gives one, in nanoseconds since 1970.
const DEFAULT_START: i64 = 1_700_000_000 * NANOSECONDS_PER_SECOND;
const DEFAULT_INTERVAL: Duration = Duration::from_secs(10);
const DEFAULT_TOPOLOGY: MockTopology = MockTopology { sockets: 1, cores: 2, threads: 1 };
const MAX_ROUNDS: usize = 100_000;
const MAX_HWTHREADS: usize = 4096;

/// The input for one step of a test case: the messages to send to the guest, and the mocks to change first.
///
/// A step is one call for a collector guest, and one interval for a guest that processes or aggregates messages.
#[derive(Clone, Default)]
pub(crate) struct ScenarioRound {
    /// The messages that the guest is sent in this round.
    pub(crate) messages: Vec<Message>,
    /// The time at which each of `messages` arrives, in nanoseconds since 1970. If this is empty, all of them arrive at
    /// the beginning of the round.
    pub(crate) arrivals: Vec<i64>,
    /// The mocks that change at the beginning of this round.
    pub(crate) mock_changes: MockSet,
}

/// Everything that a guest is given during one test case: its settings, its node, and its input.
#[derive(Clone)]
pub(crate) struct TestScenario {
    pub(crate) kind: GuestKind,
    pub(crate) settings: GuestSettings,
    pub(crate) hostname: String,
    pub(crate) topology: MockTopology,
    /// The start of the first round, in nanoseconds since 1970.
    pub(crate) start: i64,
    /// The time to which the input advances the clock after its last message. `None` means that it doesn't.
    pub(crate) end: Option<i64>,
    /// The length of a round, in nanoseconds.
    pub(crate) interval: i64,
    /// The mocks that are in place before the guest starts.
    pub(crate) initial_mocks: MockSet,
    /// The rounds in their order. There is at least one.
    pub(crate) rounds: Vec<ScenarioRound>,
    /// The case's own tolerance for floats. `None` means that the run's tolerance applies.
    pub(crate) tolerance: Option<f64>,
    /// The number of messages, results and rounds that the guest must fail on for the case to pass.
    pub(crate) expected_failures: u64,
    /// The rows that each of these tables must have at the end.
    pub(crate) expected_tables: Vec<(String, MockRows)>,
    /// The value that each of these counters must have at the end.
    pub(crate) expected_counters: Vec<(String, u64)>,
}

impl TestScenario {
    /// Loads the scenario of the case `name`, from the root of its JSON file and from its input file, if any.
    pub(crate) fn load(name: &str, root: &ConfigNode, input: Option<&Path>, module: &Module) -> Result<Self> {
        let mut reader = root.object_reader()?;
        let timing: RawCaseTimingConfig = reader.read()?;
        let kind = choose_kind(timing.kind.as_ref(), module)?;
        let window = timing.window.clone().into_settings()?;
        ensure!(window.is_none() || kind == GuestKind::Aggregator, root.error("only an aggregator has a \"window\""));
        let settings = GuestSettings { window, ..GuestSettings::read(name, &mut reader)? };
        let environment: RawCaseEnvironmentConfig = reader.read()?;
        reader.finish();

        let mut scenario = Self::without_input(kind, settings, &timing, environment)?;
        if let Some(path) = input {
            let text = std::fs::read(path).with_context(|| format!("can't read {}", path.display()))?;
            scenario.add_input(&text, &timing, root).with_context(|| path.display().to_string())?;
        }
        scenario.ensure_round_exists(0);
        Ok(scenario)
    }

    /// Puts each message of the input `text` into the round in which it arrives. Unless the input has lines that set the
    /// clock, that is the round of its timestamp.
    fn add_input(&mut self, text: &[u8], timing: &RawCaseTimingConfig, root: &ConfigNode) -> Result<()> {
        if let Some(clocked) = ClockedInput::split(text, root)? {
            if timing.start.is_none() {
                self.start_with_interval_of(clocked.first_time(self.start));
            }
            let arriving = clocked.arrivals(self.start)?;
            for (arrival, message) in arriving.messages {
                let round = self.round_at(arrival)?;
                round.messages.push(message);
                round.arrivals.push(arrival);
            }
            self.round_at(arriving.end)?;
            self.end = Some(arriving.end);
            return Ok(());
        }

        let messages = parse_messages(text, self.start)?;
        let has_intervals = self.kind == GuestKind::Aggregator || timing.interval.is_some() || !self.rounds.is_empty();
        if !has_intervals {
            self.round_at(self.start)?.messages = messages;
            return Ok(());
        }
        if timing.start.is_none() {
            self.start_with_interval_of(messages.iter().map(|message| message.time).min());
        }
        for message in messages {
            self.round_at(message.time)?.messages.push(message);
        }
        Ok(())
    }

    /// Makes the first round the interval that `time` falls in, if there is such a time.
    fn start_with_interval_of(&mut self, time: Option<i64>) {
        if let Some(time) = time {
            self.start = time.saturating_sub(time.rem_euclid(self.interval));
        }
    }

    /// Returns a scenario that has only the rounds that the file lists, and no messages in them.
    fn without_input(
        kind: GuestKind,
        mut settings: GuestSettings,
        timing: &RawCaseTimingConfig,
        environment: RawCaseEnvironmentConfig,
    ) -> Result<Self, ConfigError> {
        let topology = checked_topology(environment.topology)?;
        let initial_mocks = MockSet::from_keys(environment.mocks)?;
        let mut rounds = Vec::new();
        for raw_config in environment.rounds {
            rounds.push(ScenarioRound { mock_changes: MockSet::from_keys(raw_config)?, ..ScenarioRound::default() });
        }

        if environment.grants.is_none() {
            initial_mocks.add_grants_to(&mut settings.grants);
            for round in &rounds {
                round.mock_changes.add_grants_to(&mut settings.grants);
            }
            let published = environment.published.0.iter();
            settings.grants.publish.extend(published.map(|(name, rows)| (name.clone(), rows.node.clone())));
        }

        let interval = timing.interval.map_or(DEFAULT_INTERVAL, |PositiveDuration(interval)| interval);
        Ok(Self {
            kind,
            settings,
            hostname: environment.hostname.unwrap_or_else(|| "n01".into()),
            topology,
            start: timing.start.as_ref().map_or(DEFAULT_START, |start| start.nanoseconds),
            end: None,
            interval: interval.as_nanos() as i64,
            initial_mocks,
            rounds,
            tolerance: environment.tolerance.map(|FloatTolerance(tolerance)| tolerance),
            expected_failures: environment.failures,
            expected_tables: environment
                .published
                .0
                .into_iter()
                .map(|(name, rows)| (name, read_rows(rows.value)))
                .collect(),
            expected_counters: environment.counters.0,
        })
    }

    /// Returns the round that `time` falls in, and adds it if necessary. Times before the start belong to the first.
    fn round_at(&mut self, time: i64) -> Result<&mut ScenarioRound> {
        let index = (time.saturating_sub(self.start) / self.interval).max(0) as usize;
        ensure!(index < MAX_ROUNDS, "the input spans more than {MAX_ROUNDS} intervals");
        self.ensure_round_exists(index);
        Ok(&mut self.rounds[index])
    }

    fn ensure_round_exists(&mut self, index: usize) {
        if self.rounds.len() <= index {
            self.rounds.resize_with(index + 1, ScenarioRound::default);
        }
    }

    /// Returns the input messages of all rounds.
    pub(crate) fn messages(&self) -> impl Iterator<Item = &Message> {
        self.rounds.iter().flat_map(|round| &round.messages)
    }

    /// Returns the time at which the round with this index begins, in nanoseconds since 1970.
    pub(crate) fn round_start(&self, index: usize) -> i64 {
        self.start.saturating_add(self.interval.saturating_mul(index as i64))
    }
}

/// Returns the kind of the module that `name` selects, or the module's first kind if there is no name.
fn choose_kind(name: Option<&Located<String>>, module: &Module) -> Result<GuestKind, ConfigError> {
    let kinds = &module.description().kinds;
    let Some(name) = name else { return Ok(kinds[0]) };

    let choices: Vec<_> = kinds.iter().map(|&kind| (kind.to_string(), kind)).collect();
    choose("kind", &name.value, &choices).copied().map_err(|message| name.node.error(message))
}

/// Returns the configured topology unless it is too large, or the default one if none is configured.
fn checked_topology(configured: Option<Located<MockTopology>>) -> Result<MockTopology, ConfigError> {
    let Some(topology) = configured else { return Ok(DEFAULT_TOPOLOGY) };
    if topology.value.hwthread_count() > MAX_HWTHREADS {
        return Err(topology.node.error(format!("this is more than {MAX_HWTHREADS} hardware threads")));
    }
    Ok(topology.value)
}
