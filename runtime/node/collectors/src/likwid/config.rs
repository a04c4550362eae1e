//! The options of the collector `likwid`, as written in the configuration file.
//!
//! A round is one call of a collector.

use ccrt_config::{ConfigNode, Entries, Located, NonEmpty};
use schemars::JsonSchema;
use serde::Deserialize;

use super::scope::LikwidScope;

/// The options of the collector `likwid`, as written in the configuration file.
///
/// The collector measures hardware performance counters through LIKWID 5.2 or later, and reports metrics that are
/// calculated from them.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct LikwidConfig {
    /// The sets of events that a round measures in turn, each for the main file's `duration`.
    pub(super) eventsets: Vec<RawLikwidEventSetConfig>,
    /// Metrics that are calculated from the metrics of all event sets, and from earlier global metrics.
    pub(super) globalmetrics: Vec<RawLikwidMetricConfig>,
    /// Another spelling of `globalmetrics`. Both lists apply, in this order.
    pub(super) global_metrics: Vec<RawLikwidMetricConfig>,
    /// The names of the metrics to leave out. Other metrics can still use them.
    pub(super) exclude_metrics: Vec<Located<String>>,
    /// The way in which LIKWID reaches the counters. The default is `direct`.
    pub(super) access_mode: LikwidAccessMode,
    /// Takes the counters even if another program is using them. The default is `false`.
    pub(super) force_overwrite: bool,
    /// The file whose owner may use the counters. An empty string turns locking off.
    /// The default is `/var/run/likwid.lock`.
    pub(super) lockfile_path: Option<String>,
    /// The path of LIKWID's library. The default is `liblikwid.so`, in the system's folders for libraries.
    pub(super) liblikwid_path: NonEmpty<String>,
    /// The folder that holds `likwid-accessD`, for the access mode `accessdaemon`. It is searched before `PATH`.
    pub(super) accessdaemon_path: NonEmpty<String>,
    /// Turns NaN and the infinities into 0, instead of leaving them out. The default is `false`.
    pub(super) invalid_to_zero: bool,
}

/// The way in which LIKWID reaches the hardware counters.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename = "access mode")]
#[schemars(rename = "LikwidAccessMode")]
pub(super) enum LikwidAccessMode {
    /// LIKWID reads the processor's registers itself, which needs root and the kernel module `msr`.
    #[default]
    #[serde(rename = "direct")]
    Direct,
    /// LIKWID asks its privileged program `likwid-accessD`.
    #[serde(rename = "accessdaemon")]
    AccessDaemon,
    /// LIKWID uses the kernel's perf_event interface, which needs a library that was built for it.
    #[serde(rename = "perf_event")]
    PerfEvent,
}

/// An event set, as written in the configuration file: hardware events that are counted at the same time, and the
/// metrics that are calculated from them.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawLikwidEventSetConfig {
    /// The event that each counter counts, as in `"PMC0": "RETIRED_INSTRUCTIONS"`.
    pub(super) events: Located<Entries<Located<String>>>,
    /// The metrics, whose formulas may use this set's counters, and `time` for the seconds that were measured.
    #[serde(default)]
    pub(super) metrics: Vec<RawLikwidMetricConfig>,
}

/// The definition of a metric that is calculated by a formula, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawLikwidMetricConfig {
    /// The metric's own object, for errors.
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    pub(super) node: ConfigNode,
    /// The metric's name, by which the formulas of global metrics refer to it too.
    pub(super) name: String,
    /// The metric's unit. The default is none.
    #[serde(default)]
    pub(super) unit: String,
    /// The formula, made of numbers, variables, `+ - * / % **`, comparisons, `&&`, `||`, `?:`, `min` and `max`.
    /// Every formula may use `inverseClock`, `gotime`, `num_sockets` and `num_numadomains`.
    pub(super) calc: Located<String>,
    /// Another spelling of `type`, which counts only where `type` is absent.
    pub(super) scope: Option<LikwidScope>,
    /// The part of the node that each value is about. Either this key or `scope` is required.
    /// `socket` reads the socket's first hardware thread. `core`, `memoryDomain` and `node` sum each variable.
    #[serde(rename = "type")]
    pub(super) scope_type: Option<LikwidScope>,
    /// Also sends the sum of the results for each core. The default is `false`.
    #[serde(default)]
    pub(super) send_core_total_values: bool,
    /// Also sends the sum of the results for each socket. The default is `false`.
    #[serde(default)]
    pub(super) send_socket_total_values: bool,
    /// Also sends the sum of the results for the node. The default is `false`.
    #[serde(default)]
    pub(super) send_node_total_values: bool,
    /// Sends the metric. The default is `false`, with which the metric only serves global metrics.
    #[serde(default)]
    pub(super) publish: bool,
}
