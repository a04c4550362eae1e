//! Mirrors the keys of a test case's JSON file.
//!
//! The file is one object with three groups of keys: [`RawCaseTimingConfig`], the keys that a module has in the
//! agent's configuration, and [`RawCaseEnvironmentConfig`].
//!
//! A case tests a *guest* (a running WebAssembly module) over one or more *rounds* (simulated intervals). *Grants*
//! say which files, commands and sockets the guest may use, and *mocks* stand in for those.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Entries, FromNode, Located, PositiveDuration, config_field};
use ccrt_sandbox::RawWindowConfig;
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::mocks::{RawMockConfig, RawMockRows};

pub(crate) const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// The options for the guest's kind and the times of its rounds, as written in a test case's JSON file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawCaseTimingConfig {
    /// The kind to test, for a module that implements several. The default is the module's first kind.
    pub(crate) kind: Option<Located<String>>,
    /// The length of a round. The default is 10 seconds.
    pub(crate) interval: Option<PositiveDuration>,
    /// The start of the first round, in seconds since 1970. If the input is divided into rounds, the default is
    /// the start of the interval with its earliest message. Otherwise it is 1700000000.
    pub(crate) start: Option<CaseStartTime>,
    /// An aggregator's windows, as in an entry of `interval_aggregates`.
    #[serde(rename = "$flatten_window")]
    #[schemars(flatten)]
    pub(crate) window: RawWindowConfig,
}

/// The options for the simulated node and for what counts as passing, as written in a test case's JSON file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawCaseEnvironmentConfig {
    /// The node's host name. The default is `n01`.
    pub(crate) hostname: Option<String>,
    /// The node's CPUs. The default is one socket with two cores of one thread each.
    pub(crate) topology: Option<Located<MockTopology>>,
    /// The mocks that are in place before the guest starts.
    #[serde(rename = "$flatten_mocks")]
    #[schemars(flatten)]
    pub(crate) mocks: RawMockConfig,
    /// The mocks that change at the beginning of each round.
    #[serde(default)]
    pub(crate) rounds: Vec<RawMockConfig>,
    /// The largest accepted difference between two floats, relative to their size. It overrides `--tolerance`.
    pub(crate) tolerance: Option<FloatTolerance>,
    /// The number of messages, results and rounds that the guest is expected to fail on. The default is 0.
    #[serde(default)]
    pub(crate) failures: u64,
    /// The rows that each table which the guest publishes must have at the end.
    #[serde(default)]
    pub(crate) published: Entries<Located<RawMockRows>>,
    /// The value that each of these counters of the guest must have at the end. An aggregator also has `late` and `early`.
    #[serde(default)]
    pub(crate) counters: Entries<u64>,
    /// The guest's grants, as in the agent's configuration. Without this key, everything that has a mock is granted.
    pub(crate) grants: Option<ConfigNode>,
}

/// The CPUs of the simulated node, as written in a test case's JSON file. A number that is left out is 1.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct MockTopology {
    /// The number of sockets.
    pub(crate) sockets: usize,
    /// The number of cores in each socket.
    pub(crate) cores: usize,
    /// The number of hardware threads in each core.
    pub(crate) threads: usize,
}

impl Default for MockTopology {
    fn default() -> Self {
        Self { sockets: 1, cores: 1, threads: 1 }
    }
}

impl MockTopology {
    pub(crate) fn hwthread_count(self) -> usize {
        self.sockets.saturating_mul(self.cores).saturating_mul(self.threads)
    }
}

/// The start of a case's first round. The file gives it in seconds since 1970.
pub(crate) struct CaseStartTime {
    /// The time in nanoseconds since 1970.
    pub(crate) nanoseconds: i64,
}

impl FromNode for CaseStartTime {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let Ok(seconds) = i64::try_from(node.get::<usize>()?)
            && let Some(nanoseconds) = seconds.checked_mul(NANOSECONDS_PER_SECOND)
        {
            return Ok(Self { nanoseconds });
        }
        Err(node.expected("seconds since 1970"))
    }
}

config_field!(CaseStartTime, |generator| generator.subschema_for::<u64>());

/// The largest relative difference at which a float in the guest's output still matches the expected one. It is never
/// negative.
pub(crate) struct FloatTolerance(pub(crate) f64);

impl FromNode for FloatTolerance {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        if let ConfigValue::Number(digits) = node.value()
            && let Ok(tolerance) = digits.parse::<f64>()
            && tolerance >= 0.0
        {
            return Ok(Self(tolerance));
        }
        Err(node.expected("a number, 0 or more"))
    }
}

config_field!(FloatTolerance, |_| json_schema!({"type": "number", "minimum": 0}));
