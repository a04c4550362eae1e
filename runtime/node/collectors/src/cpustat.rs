//! The collector `cpustat`, which reports the share of time in each CPU state, for the node and each hardware thread.
//!
//! A round is one call of the collector.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, Located};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter::{MonotonicCounter, signed_count};
use crate::devices::DeviceMap;
use crate::error::CollectError;
use crate::files::{parse_counts, read_text};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The metric of each state, in the order of the columns of `/proc/stat`.
const STATE_METRICS: [&str; 10] = [
    "cpu_user",
    "cpu_nice",
    "cpu_system",
    "cpu_idle",
    "cpu_iowait",
    "cpu_irq",
    "cpu_softirq",
    "cpu_steal",
    "cpu_guest",
    "cpu_guest_nice",
];
const USER_COLUMN: usize = 0;
const IDLE_COLUMN: usize = 3;
const IOWAIT_COLUMN: usize = 4;

/// The first of the two columns about virtual machines. The kernel counts their time in `user` and `nice` as well.
const GUEST_COLUMN: usize = 8;

/// The metric for the sum of all states but `idle`.
const USED_METRIC: &str = "cpu_used";
const CPU_COUNT_METRIC: &str = "num_cpus";

/// The options of the collector `cpustat`, as written in the configuration file.
///
/// The collector reports the percentage of time in each CPU state, for each hardware thread and summed for the node.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct CpustatConfig {
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for CpustatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names = STATE_METRICS.into_iter().chain([USED_METRIC, CPU_COUNT_METRIC]);
        let factory = SeriesFactory::new("CpustatCollector", "CPU").excluding(&self.exclude_metrics, names);
        Ok(Box::new(CpustatCollector {
            path: host.path("/proc/stat"),
            cpu_count_series: factory.series(CPU_COUNT_METRIC, ValueType::Int, &[NODE_TAG], None),
            factory,
            cpus: DeviceMap::default(),
            previous_round: None,
        }))
    }
}

/// The collector that reads `/proc/stat`.
struct CpustatCollector {
    path: PathBuf,
    factory: SeriesFactory,
    /// The series of [`CPU_COUNT_METRIC`], or `None` if the metric is excluded.
    cpu_count_series: Option<Series>,
    /// The counters of each hardware thread by its id, and the whole node's counters under the empty id.
    cpus: DeviceMap<CpuTimeCounters>,
    /// The moment of the previous round, or `None` before the first.
    previous_round: Option<Instant>,
}

impl Collector for CpustatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        let lines: Vec<_> = text.lines().filter_map(CpuStatLine::parse).collect();
        if lines.is_empty() {
            return Err(CollectError::in_file(&self.path, "there is no line for a CPU"));
        }

        let online_hwthreads = lines.iter().filter(|line| !line.id.is_empty()).count();
        let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
        let elapsed_ticks = round.seconds_since(&mut self.previous_round).map(|seconds| seconds * ticks_per_second);

        for line in lines {
            let Some(cpu) = self.cpus.mark_present(line.id, || CpuTimeCounters::new(line.id, &self.factory)) else {
                continue;
            };
            if let Some(spent_ticks) = cpu.advance(parse_counts(line.columns.split_ascii_whitespace()))
                && let Some(elapsed_ticks) = elapsed_ticks
            {
                let hwthread_count = if line.id.is_empty() { online_hwthreads.max(1) } else { 1 };
                cpu.report(spent_ticks, elapsed_ticks, hwthread_count as f64, round);
            }
        }
        self.cpus.end_round();

        round.push(self.cpu_count_series.as_ref(), signed_count(online_hwthreads as u64));
        Ok(())
    }
}

/// A line of `/proc/stat` about a hardware thread, such as `cpu4 50 0 0 50`, or about the whole node.
///
/// procfs isn't used for this file, because it drops the ids, which have gaps while hardware threads are offline.
struct CpuStatLine<'a> {
    /// The hardware thread's id, which is empty for the whole node.
    id: &'a str,
    /// The clock ticks that were spent in each state since boot, separated by blanks.
    columns: &'a str,
}

impl<'a> CpuStatLine<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (id, columns) = line.strip_prefix("cpu")?.split_once(' ')?;
        Some(Self { id, columns })
    }
}

/// A number of clock ticks for each state, or `None` where it is unknown.
type TicksByState = [Option<u64>; STATE_METRICS.len()];

/// The previous tick counts and the series of one hardware thread, or of the whole node.
///
/// A series is `None` if its metric isn't sent.
struct CpuTimeCounters {
    counters: [MonotonicCounter; STATE_METRICS.len()],
    state_series: [Option<Series>; STATE_METRICS.len()],
    used_series: Option<Series>,
}

impl CpuTimeCounters {
    fn new(id: &str, factory: &SeriesFactory) -> Self {
        let mut tags = if id.is_empty() { vec![NODE_TAG] } else { vec![("type", "hwthread"), ("type-id", id)] };
        // These series have their unit as a tag, and not as a meta entry.
        tags.push(("unit", "Percent"));
        Self {
            counters: Default::default(),
            state_series: STATE_METRICS.map(|name| factory.series(name, ValueType::Float, &tags, None)),
            used_series: factory.series(USED_METRIC, ValueType::Float, &tags, None),
        }
    }

    /// Stores `readings`, and returns the ticks spent in each state since the previous round.
    ///
    /// Returns `None` at the first reading, and after a reset.
    fn advance(&mut self, readings: TicksByState) -> Option<TicksByState> {
        let mut spent_ticks = TicksByState::default();
        let mut was_reset = false;
        for (column, reading) in readings.into_iter().enumerate() {
            spent_ticks[column] = self.counters[column].advance(reading);
            // The kernel moves time between idle and iowait. Any other count that goes down was reset.
            let may_go_down = column == IDLE_COLUMN || column == IOWAIT_COLUMN;
            was_reset |= reading.is_some() && spent_ticks[column].is_none() && !may_go_down;
        }
        if was_reset || spent_ticks[USER_COLUMN].is_none() {
            return None;
        }
        Some(spent_ticks)
    }

    /// Adds the states' percentages to `round`. They add up to 100 for each of the `hwthread_count` hardware threads.
    fn report(&self, spent_ticks: TicksByState, elapsed_ticks: f64, hwthread_count: f64, round: &mut CollectorRound) {
        // Ticks are coarse, so an interval can hold more of them than it is long.
        let counted_ticks: f64 = spent_ticks[..GUEST_COLUMN].iter().flatten().map(|&ticks| ticks as f64).sum();
        let interval_ticks = elapsed_ticks.max(counted_ticks / hwthread_count);
        let percent = |ticks: f64| Number::Float((100.0 * ticks / interval_ticks).min(100.0 * hwthread_count));

        let mut used_ticks = 0.0;
        for (column, ticks) in spent_ticks.into_iter().enumerate() {
            let Some(ticks) = ticks else { continue };
            round.push(self.state_series[column].as_ref(), percent(ticks as f64));
            if column != IDLE_COLUMN {
                used_ticks += ticks as f64;
            }
        }
        round.push(self.used_series.as_ref(), percent(used_ticks));
    }
}
