//! Slurm's control groups (version 2): each job's memory and CPU time, spread over its hardware threads.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::devices::Devices;
use crate::files::{count_after, entries, read_text};
use crate::metrics::Metrics;
use crate::program::Program;
use crate::{CollectError, Collector, CollectorRound};

const DEFAULT_BASE: &str = "/sys/fs/cgroup/system.slice/slurmstepd.scope";

/// Linux can be built for no more hardware threads.
const MAX_ID: u32 = 8192;

const METRICS: [(&str, &str); 5] = [
    ("job_mem_used", "Bytes"),
    ("job_max_mem_used", "Bytes"),
    ("job_mem_limit", "Bytes"),
    ("job_user_cpu", "%"),
    ("job_sys_cpu", "%"),
];

type Usage = [f64; METRICS.len()];

struct SlurmCgroup {
    base: PathBuf,
    online: PathBuf,
    /// Reads the jobs' files, if they need `sudo`.
    cat: Option<Program>,
    metrics: Metrics,
    series: Devices<[Option<Series>; METRICS.len()]>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let base = options.optional::<String>("cgroup_base")?.filter(|base| !base.is_empty());
    let cat = Program::read(options, "cat")?.with_sudo(true);
    Ok(Box::new(SlurmCgroup {
        base: host.path(base.as_deref().unwrap_or(DEFAULT_BASE)),
        online: host.path("/sys/devices/system/cpu/online"),
        cat: options.or_default::<bool>("use_sudo")?.then_some(cat),
        metrics: Metrics::read(options, ("SlurmCgroupCollector", "SLURM"), METRICS.map(|metric| metric.0))?,
        series: Devices::default(),
    }))
}

impl Collector for SlurmCgroup {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if let Err(error) = self.base.read_dir() {
            return Err(CollectError::in_file(&self.base, format_args!("can't list Slurm's control groups: {error}")));
        }
        let online = parse_ids(&read_text(&self.online)?, &self.online)?;
        let mut hwthreads: BTreeMap<_, _> = online.into_iter().flatten().map(|id| (id, Usage::default())).collect();
        let jobs = entries(&self.base).into_iter().filter(|(name, _)| is_job(name));
        let result = CollectError::first(jobs.map(|(_, folder)| self.add_job(&folder, &mut hwthreads)));
        for (id, usage) in hwthreads {
            let id = id.to_string();
            let tags = [("type", "hwthread"), ("type-id", &id)];
            self.series.visit(
                &id,
                || METRICS.map(|(name, unit)| self.metrics.series(name, ValueType::Float, &tags, Some(unit))),
                |all| {
                    all.iter().zip(usage).for_each(|(series, value)| round.push(series.as_ref(), Number::Float(value)))
                },
            );
        }
        self.series.end_round();
        result
    }
}

impl SlurmCgroup {
    /// Gives each of the job's hardware threads an equal share of its usage.
    fn add_job(&self, folder: &Path, hwthreads: &mut BTreeMap<u32, Usage>) -> Result<(), CollectError> {
        let cpuset = folder.join("cpuset.cpus");
        let ranges = parse_ids(&self.read(&cpuset)?, &cpuset)?;
        let width = ranges.iter().cloned().flatten().count() as f64;
        let usage = self.usage(folder)?;
        for range in ranges {
            for (_, sums) in hwthreads.range_mut(range) {
                for (sum, value) in sums.iter_mut().zip(usage) {
                    *sum += value / width;
                }
            }
        }
        Ok(())
    }

    /// No limit counts as 0. The percentages divide up the CPU time since the job began.
    fn usage(&self, folder: &Path) -> Result<Usage, CollectError> {
        let bytes = |file| self.read(&folder.join(file)).map(|text| text.trim().parse().unwrap_or(0_u64) as f64);
        let times = self.read(&folder.join("cpu.stat"))?;
        let time = |key| count_after(&times, key).unwrap_or(0) as f64;
        let percent = |key| if time("usage_usec") > 0.0 { 100.0 * time(key) / time("usage_usec") } else { 0.0 };
        Ok([
            bytes("memory.current")?,
            bytes("memory.peak")?,
            bytes("memory.max")?,
            percent("user_usec"),
            percent("system_usec"),
        ])
    }

    /// A file that isn't there is empty: its job has just ended, or the kernel is too old for it.
    fn read(&self, path: &Path) -> Result<String, CollectError> {
        let text = match &self.cat {
            Some(cat) => cat.run(&[path], "").and_then(|output| Ok(output.complete()?.text().into_owned())),
            None => read_text(path),
        };
        text.or_else(
            |failure| if path.try_exists().is_ok_and(|exists| !exists) { Ok(String::new()) } else { Err(failure) },
        )
    }
}

/// `job_` and a number, or Slurm's newer unique id: `s` and 13 digits of Crockford's base 32.
fn is_job(name: &str) -> bool {
    let is_base32 = |c: char| c.is_ascii_alphanumeric() && !"ILOU".contains(c.to_ascii_uppercase());
    name.strip_prefix("job_").is_some_and(|id| id.parse::<u64>().is_ok())
        || name.strip_prefix(['s', 'S']).is_some_and(|id| id.len() == 13 && id.chars().all(is_base32))
}

/// A list such as `0-3,8`, which comes from `path`.
fn parse_ids(list: &str, path: &Path) -> Result<Vec<RangeInclusive<u32>>, CollectError> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty() && *range.end() < MAX_ID)
    };
    let ranges = list.trim().split_terminator(',').map(range).collect::<Option<_>>();
    ranges.ok_or_else(|| CollectError::in_file(path, "expected a list of CPUs, such as 0-3,8"))
}
