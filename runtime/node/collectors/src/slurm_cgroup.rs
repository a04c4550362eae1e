//! The collector `slurm_cgroup`, which spreads each job's memory and CPU time over the job's hardware threads.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration, parse_range};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::files::{count_after, list_folder, read_text};
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const DEFAULT_CGROUP_BASE: &str = "/sys/fs/cgroup/system.slice/slurmstepd.scope";

/// The largest number of hardware threads that Linux can be built for.
const MAX_HWTHREADS: u32 = 8192;

/// The name and unit of each metric.
const METRICS: [(&str, &str); 5] = [
    ("job_mem_used", "Bytes"),
    ("job_max_mem_used", "Bytes"),
    ("job_mem_limit", "Bytes"),
    ("job_user_cpu", "%"),
    ("job_sys_cpu", "%"),
];

/// The memory and CPU use of a job or of a hardware thread, as a value for each entry of [`METRICS`].
type CgroupUsage = [f64; METRICS.len()];

/// The options of the collector `slurm_cgroup`, as written in the configuration file.
///
/// The collector reports the memory and CPU time of each Slurm job, shared equally among the job's hardware threads.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct SlurmCgroupConfig {
    /// The folder of the jobs' control groups, which must be of version 2.
    /// The default is `/sys/fs/cgroup/system.slice/slurmstepd.scope`.
    cgroup_base: NonEmpty<String>,
    /// The time after which a run of `cat` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// Reads the jobs' files with `sudo -n cat`. The default is `false`.
    use_sudo: bool,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for SlurmCgroupConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let cat = ExternalProgram::new("cat", timeout_or_default(self.timeout)).with_sudo(true);
        let names = METRICS.map(|(name, _)| name);
        Ok(Box::new(SlurmCgroupCollector {
            cgroup_base: host.path(self.cgroup_base.as_deref().unwrap_or(DEFAULT_CGROUP_BASE)),
            online_cpus_path: host.path("/sys/devices/system/cpu/online"),
            sudo_cat: self.use_sudo.then_some(cat),
            factory: SeriesFactory::new("SlurmCgroupCollector", "SLURM").excluding(&self.exclude_metrics, names),
            series: DeviceMap::default(),
        }))
    }
}

/// The collector that reads the control groups of Slurm's jobs.
struct SlurmCgroupCollector {
    cgroup_base: PathBuf,
    online_cpus_path: PathBuf,
    /// The program that reads the jobs' files, or `None` to read them directly.
    sudo_cat: Option<ExternalProgram>,
    factory: SeriesFactory,
    /// Each hardware thread's series, in the order of [`METRICS`]. `None` stands for an excluded metric.
    series: DeviceMap<[Option<Series>; METRICS.len()]>,
}

impl Collector for SlurmCgroupCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if let Err(error) = self.cgroup_base.read_dir() {
            let cause = format!("can't list Slurm's control groups: {error}");
            return Err(CollectError::in_file(&self.cgroup_base, cause));
        }

        // A hardware thread that has no job reports zeros.
        let online = parse_cpu_list(&read_text(&self.online_cpus_path)?, &self.online_cpus_path)?;
        let mut usage_by_hwthread: BTreeMap<u32, CgroupUsage> =
            online.into_iter().flatten().map(|id| (id, CgroupUsage::default())).collect();

        let mut failure = FirstFailure::default();
        for entry in list_folder(&self.cgroup_base) {
            if is_job_folder(&entry.name) {
                failure.check(self.add_job(&entry.path, &mut usage_by_hwthread));
            }
        }

        for (id, usage) in usage_by_hwthread {
            self.report_hwthread(&id.to_string(), usage, round);
        }
        self.series.end_round();
        failure.into_result()
    }
}

impl SlurmCgroupCollector {
    /// Adds an equal share of a job's usage to each of the job's hardware threads.
    fn add_job(&self, folder: &Path, usage_by_hwthread: &mut BTreeMap<u32, CgroupUsage>) -> Result<(), CollectError> {
        let cpuset_path = folder.join("cpuset.cpus");
        let ranges = parse_cpu_list(&self.read_job_file(&cpuset_path)?, &cpuset_path)?;
        let hwthread_count = ranges.iter().cloned().flatten().count() as f64;
        let job_usage = self.read_job_usage(folder)?;

        for range in ranges {
            for (_, hwthread_usage) in usage_by_hwthread.range_mut(range) {
                for (sum, job_value) in hwthread_usage.iter_mut().zip(job_usage) {
                    *sum += job_value / hwthread_count;
                }
            }
        }
        Ok(())
    }

    fn read_job_usage(&self, folder: &Path) -> Result<CgroupUsage, CollectError> {
        let cpu_stat = self.read_job_file(&folder.join("cpu.stat"))?;
        Ok([
            self.read_memory_bytes(&folder.join("memory.current"))?,
            self.read_memory_bytes(&folder.join("memory.peak"))?,
            self.read_memory_bytes(&folder.join("memory.max"))?,
            percent_of_cpu_time(&cpu_stat, "user_usec"),
            percent_of_cpu_time(&cpu_stat, "system_usec"),
        ])
    }

    /// Reads a file that holds a number of bytes. Any other content, such as the `max` for no limit, counts as 0.
    fn read_memory_bytes(&self, path: &Path) -> Result<f64, CollectError> {
        let bytes: u64 = self.read_job_file(path)?.trim().parse().unwrap_or(0);
        Ok(bytes as f64)
    }

    /// Reads one of a job's files. A missing file counts as empty: its job has just ended, or the kernel is too old.
    fn read_job_file(&self, path: &Path) -> Result<String, CollectError> {
        let input = "";
        let result = match &self.sudo_cat {
            Some(cat) => cat.run_checked(&[path], input).map(|output| output.text().into_owned()),
            None => read_text(path),
        };
        if result.is_err() && matches!(path.try_exists(), Ok(false)) {
            return Ok(String::new());
        }
        result
    }

    fn report_hwthread(&mut self, id: &str, usage: CgroupUsage, round: &mut CollectorRound) {
        let tags = [("type", "hwthread"), ("type-id", id)];
        let hwthread_series = self.series.mark_present(id, || {
            METRICS.map(|(name, unit)| self.factory.series(name, ValueType::Float, &tags, Some(unit)))
        });
        let Some(hwthread_series) = hwthread_series else { return };

        for (series, value) in hwthread_series.iter().zip(usage) {
            round.push(series.as_ref(), Number::Float(value));
        }
    }
}

/// Returns the percentage that the time under `key` in a job's `cpu.stat` makes up of all its CPU time so far.
fn percent_of_cpu_time(cpu_stat: &str, key: &str) -> f64 {
    let total = count_after(cpu_stat, "usage_usec").unwrap_or(0) as f64;
    let part = count_after(cpu_stat, key).unwrap_or(0) as f64;
    if total > 0.0 { 100.0 * part / total } else { 0.0 }
}

/// Returns `true` for `job_` and a number, and for Slurm's newer unique ids: `s` and 13 digits of Crockford's base 32.
fn is_job_folder(name: &str) -> bool {
    if let Some(job_id) = name.strip_prefix("job_") {
        return job_id.parse::<u64>().is_ok();
    }
    match name.strip_prefix(['s', 'S']) {
        Some(unique_id) => unique_id.len() == 13 && unique_id.chars().all(is_crockford_digit),
        None => false,
    }
}

fn is_crockford_digit(character: char) -> bool {
    character.is_ascii_alphanumeric() && !"ILOU".contains(character.to_ascii_uppercase())
}

/// Parses a list of hardware threads such as `0-3,8`. `path` is the file that the list came from, for the error.
fn parse_cpu_list(list: &str, path: &Path) -> Result<Vec<RangeInclusive<u32>>, CollectError> {
    let mut ranges = Vec::new();
    for item in list.trim().split_terminator(',') {
        match parse_range::<u32>(item) {
            Some(range) if *range.end() < MAX_HWTHREADS => ranges.push(range),
            _ => return Err(CollectError::in_file(path, "expected a list of CPUs, such as 0-3,8")),
        }
    }
    Ok(ranges)
}
