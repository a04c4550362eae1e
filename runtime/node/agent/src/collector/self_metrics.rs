//! The collector `self`, which reports what the agent uses and what becomes of its messages.
//!
//! The agent's *parts* are its collectors, receivers, router, running modules and sinks. A *round* is one call of a
//! collector. Some options and metrics have names from Go, because they come from cc-metric-collector,
//! ClusterCockpit's node agent.

use std::sync::Arc;

use ccrt_api::{AgentStatus, PartKind};
use ccrt_collectors::{CollectError, Collector, CollectorRound};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Number, SeriesBuilder};
use nix::sys::resource::{Usage, UsageWho, getrusage};
use nix::sys::time::{TimeVal, TimeValLike};
use schemars::JsonSchema;
use serde::Deserialize;

/// A function that asks the running agent for its counters. `None` means that the agent has stopped.
pub(crate) type AgentStatusSource = Arc<dyn Fn() -> Option<AgentStatus> + Send + Sync>;

/// The options of the collector `self`, which reports on the agent itself, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct RawSelfCollectorConfig {
    /// This key has no effect, because the agent makes no calls from Go into C.
    read_cgo_calls: bool,
    /// If true, heap_alloc, heap_inuse and heap_sys give the anonymous resident memory. The default is false.
    read_mem_stats: bool,
    /// If true, num_goroutines gives the number of threads. The default is false.
    read_goroutines: bool,
    /// If true, the metrics rusage_* are sent. The default is false.
    read_rusage: bool,
    /// If true, the metrics ccrt_* are sent, with the counters of every part. The default is true.
    read_agent_stats: bool,
}

impl Default for RawSelfCollectorConfig {
    fn default() -> Self {
        Self {
            read_cgo_calls: false,
            read_mem_stats: false,
            read_goroutines: false,
            read_rusage: false,
            read_agent_stats: true,
        }
    }
}

/// The collector `self`, which reports the agent's use of resources and the counters of its parts.
struct SelfCollector {
    raw_config: RawSelfCollectorConfig,
    /// The source of the agent's counters. `None` means that the collector runs outside an agent.
    agent_status: Option<AgentStatusSource>,
}

/// Reads the options of the collector `self`.
pub(super) fn configure(
    mut options: ObjectReader<'_>,
    agent_status: Option<AgentStatusSource>,
) -> Result<Box<dyn Collector>, ConfigError> {
    let raw_config = options.read()?;
    options.finish();
    Ok(Box::new(SelfCollector { raw_config, agent_status }))
}

impl Collector for SelfCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if self.raw_config.read_agent_stats
            && let Some(agent_status) = &self.agent_status
            && let Some(status) = agent_status()
        {
            push_agent_status(round, &status);
        }
        self.push_process_metrics(round)
    }

    /// Leaves out the agent's status, because the router isn't running yet.
    fn probe(&mut self) -> Result<(), CollectError> {
        self.push_process_metrics(&mut CollectorRound::now())
    }
}

impl SelfCollector {
    fn push_process_metrics(&self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let usage = getrusage(UsageWho::RUSAGE_SELF).map_err(|error| CollectError(format!("getrusage: {error}")))?;
        if self.raw_config.read_rusage {
            push_rusage(round, &usage);
        }

        let status = std::fs::read_to_string("/proc/self/status")
            .map_err(|error| CollectError(format!("/proc/self/status: {error}")))?;
        if self.raw_config.read_mem_stats {
            let bytes = status_number(&status, "RssAnon:") * 1024;
            for name in ["heap_alloc", "heap_inuse", "heap_sys"] {
                push(round, name, &[], Some("Bytes"), Number::Uint(bytes));
            }
        }
        if self.raw_config.read_goroutines {
            push(round, "num_goroutines", &[], None, signed(status_number(&status, "Threads:")));
        }
        if self.raw_config.read_agent_stats {
            push(round, "ccrt_cpu_time", &[], Some("seconds"), seconds(usage.user_time() + usage.system_time()));
            push(round, "ccrt_memory_bytes", &[], Some("bytes"), signed(status_number(&status, "VmRSS:") * 1024));
        }
        Ok(())
    }
}

/// Adds the metric `ccrt_KIND_COUNTER` for each counter of each part.
fn push_agent_status(round: &mut CollectorRound, status: &AgentStatus) {
    for part in &status.parts {
        let kind = part.kind.to_string();
        let part_tags = [("stype", kind.as_str()), ("stype-id", &part.name)];
        // There is only one router, so its metrics need no tags to tell it from others.
        let tags: &[_] = if part.kind == PartKind::Router { &[] } else { &part_tags };
        for (key, count, _) in part.readings() {
            let name = format!("ccrt_{kind}_{key}");
            if key == "time" {
                push(round, &name, tags, Some("seconds"), Number::Float(count as f64 / 1e9));
            } else if key.ends_with("_bytes") {
                push(round, &name, tags, Some("bytes"), signed(count));
            } else {
                push(round, &name, tags, None, signed(count));
            }
        }
    }
}

fn push_rusage(round: &mut CollectorRound, usage: &Usage) {
    push(round, "rusage_user_time", &[], Some("seconds"), seconds(usage.user_time()));
    push(round, "rusage_system_time", &[], Some("seconds"), seconds(usage.system_time()));
    let counts = [
        ("rusage_vol_ctx_switch", usage.voluntary_context_switches()),
        ("rusage_invol_ctx_switch", usage.involuntary_context_switches()),
        ("rusage_signals", usage.signals()),
        ("rusage_major_pgfaults", usage.major_page_faults()),
        ("rusage_minor_pgfaults", usage.minor_page_faults()),
    ];
    for (name, count) in counts {
        push(round, name, &[], None, Number::Int(count));
    }
}

/// Adds one metric of the node to `round`.
fn push(round: &mut CollectorRound, name: &str, tags: &[(&str, &str)], unit: Option<&str>, value: Number) {
    let mut builder = SeriesBuilder::new(name);
    builder.tag("type", "node").meta("source", "SelfCollector").meta("group", "Self");
    builder.field("value", value.value_type());
    for (key, value) in tags {
        builder.tag(key, value);
    }
    if let Some(unit) = unit {
        builder.meta("unit", unit);
    }
    if let Ok(series) = builder.build() {
        round.messages.push(Message::number(series, round.time, value));
    }
}

/// Returns the number after `key` in the text of `/proc/self/status`, or 0 if there is none. Sizes are in KiB.
fn status_number(status: &str, key: &str) -> u64 {
    let rest_of_line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
    rest_of_line.split_whitespace().next().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}

fn seconds(time: TimeVal) -> Number {
    Number::Float(time.num_microseconds() as f64 / 1e6)
}

fn signed(count: u64) -> Number {
    Number::Int(count.try_into().unwrap_or(i64::MAX))
}
