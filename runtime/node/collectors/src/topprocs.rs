//! The collector `topprocs`, which reports the names of the processes that use the most CPU time.

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, FromNode, Located, PositiveDuration, config_field};
use ccrt_message::{Series, ValueType};
use ccrt_system::{Host, TimeoutGuard};
use procfs::process::Stat;
use procfs::{FromRead, Uptime};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::CollectError;
use crate::files::read_text;
use crate::program::timeout_or_default;
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

const DEFAULT_RANKS: usize = 2;
const MAX_RANKS: usize = 10;

/// The options of the collector `topprocs`, as written in the configuration file.
///
/// The collector reports the names of the processes whose CPU time is the largest share of their lifetime.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct TopprocsConfig {
    /// The number of processes to report, from 1 to 10. The default is 2.
    num_procs: Option<ProcessRankCount>,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// The longest time to wait for the list of processes, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
}

/// The number of processes to report: the configuration key `num_procs`, checked to be from 1 to [`MAX_RANKS`].
struct ProcessRankCount(usize);

impl FromNode for ProcessRankCount {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        match node.get::<usize>() {
            Ok(count @ 1..=MAX_RANKS) => Ok(Self(count)),
            _ => Err(node.expected(format_args!("a number from 1 to {MAX_RANKS}"))),
        }
    }
}

config_field!(ProcessRankCount, |_| json_schema!({
    "type": ["integer", "string"],
    "pattern": "^[0-9]+$",
    "minimum": 1,
    "maximum": MAX_RANKS,
}));

impl NativeCollectorConfig for TopprocsConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let names: Vec<_> = (1..=MAX_RANKS).map(|rank| format!("topproc{rank}")).collect();
        let factory = SeriesFactory::new("TopProcsCollector", "TopProcs").excluding(&self.exclude_metrics, &names);

        let ranks = self.num_procs.map_or(DEFAULT_RANKS, |count| count.0);
        let series =
            names[..ranks].iter().map(|name| factory.series(name, ValueType::Text, &[NODE_TAG], None)).collect();
        let timeout = timeout_or_default(self.timeout);
        Ok(Box::new(TopprocsCollector { host, series, timeout, guard: TimeoutGuard::default() }))
    }
}

/// The collector that reads each process's `/proc/PID/stat`.
struct TopprocsCollector {
    host: Arc<Host>,
    /// A series for each rank, from the busiest process on. `None` stands for an excluded metric.
    series: Vec<Option<Series>>,
    timeout: Duration,
    /// The guard that enforces `timeout`. A read blocks while its process is stuck in `exec`, as on a dead mount.
    guard: TimeoutGuard,
}

impl Collector for TopprocsCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let host = Arc::clone(&self.host);
        let processes = match self.guard.call("/proc", self.timeout, move || rank_processes(&host)) {
            Ok(result) => result?,
            Err(blocked) => return Err(CollectError::in_file(&self.host.path("/proc"), blocked)),
        };
        for (series, process) in self.series.iter().zip(processes) {
            // A process chooses its own name. `ps` shows a control character in it as a question mark too.
            round.push_text(series.as_ref(), &process.name.replace(char::is_control, "?"));
        }
        Ok(())
    }
}

/// A process's name, and the figure by which processes are ranked.
struct ProcessCpuUse {
    name: String,
    /// The process's CPU time divided by its lifetime, which `ps` shows as `%CPU`.
    cpu_share: f64,
}

/// Returns the node's processes in the order of `ps --sort=-pcpu`: the busiest first, and equals by their ids.
fn rank_processes(host: &Host) -> Result<Vec<ProcessCpuUse>, CollectError> {
    let uptime_ticks = read_uptime_seconds(host)? * rustix::param::clock_ticks_per_second() as f64;

    let mut processes = Vec::new();
    for (_, folder) in host.numbered_entries("/proc", "") {
        // A process may have ended since the folder was listed.
        let Ok(text) = read_text(&folder.join("stat")) else { continue };
        let Some(stat) = parse_stat(&text) else { continue };

        let cpu_ticks = stat.utime.saturating_add(stat.stime) as f64;
        let lifetime_ticks = uptime_ticks.round() - stat.starttime as f64;
        let cpu_share = if lifetime_ticks > 0.0 { cpu_ticks / lifetime_ticks } else { 0.0 };
        processes.push(ProcessCpuUse { name: stat.comm, cpu_share });
    }
    processes.sort_by(|first, second| second.cpu_share.total_cmp(&first.cpu_share));
    Ok(processes)
}

fn read_uptime_seconds(host: &Host) -> Result<f64, CollectError> {
    let path = host.path("/proc/uptime");
    match Uptime::from_read(read_text(&path)?.as_bytes()) {
        Ok(times) => Ok(times.uptime),
        Err(_) => Err(CollectError::in_file(&path, "expected two numbers")),
    }
}

/// Parses a line of the form `PID (NAME) STATE ...`, or returns `None` if it is malformed.
fn parse_stat(text: &str) -> Option<Stat> {
    // procfs slices the line around the first `(` and the last `)` without checks, and panics unless it has this form.
    let line = text.trim();
    let (pid, rest) = line.split_once(" (")?;
    let (_, after_name) = rest.rsplit_once(')')?;
    if pid.parse::<u32>().is_err() || !after_name.starts_with(' ') {
        return None;
    }
    Stat::from_read(line.as_bytes()).ok()
}
