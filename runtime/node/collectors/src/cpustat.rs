//! `/proc/stat`: the share of time in each state, for the node and for each hardware thread.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;

use crate::counter::{Counter, counts, signed};
use crate::devices::Devices;
use crate::files::read_text;
use crate::metrics::{Metrics, NODE};
use crate::{CollectError, Collector, CollectorRound};

const STATES: [&str; 10] = [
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
const IDLE: usize = 3;
const IOWAIT: usize = 4;

/// The states from here on are counted in `user` and `nice` as well.
const GUEST: usize = 8;

struct Cpustat {
    path: PathBuf,
    metrics: Metrics,
    count: Option<Series>,
    cpus: Devices<Cpu>,
    previous: Option<Instant>,
}

struct Cpu {
    ticks: [Counter; STATES.len()],
    states: [Option<Series>; STATES.len()],
    used: Option<Series>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let metrics =
        Metrics::read(options, ("CpustatCollector", "CPU"), STATES.into_iter().chain(["cpu_used", "num_cpus"]))?;
    let count = metrics.series("num_cpus", ValueType::Int, &[NODE], None);
    Ok(Box::new(Cpustat { path: host.path("/proc/stat"), metrics, count, cpus: Devices::default(), previous: None }))
}

impl Collector for Cpustat {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let text = read_text(&self.path)?;
        let lines: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("cpu")?.split_once(' ')).collect();
        if lines.is_empty() {
            return Err(CollectError::in_file(&self.path, "there is no line for a CPU"));
        }
        let hwthreads = lines.iter().filter(|(id, _)| !id.is_empty()).count();
        let elapsed = round
            .seconds_since(&mut self.previous)
            .map(|seconds| seconds * rustix::param::clock_ticks_per_second() as f64);
        for (id, ticks) in lines {
            let width = if id.is_empty() { hwthreads.max(1) } else { 1 };
            self.cpus.visit(id, || Cpu::new(id, &self.metrics), |cpu| cpu.advance(ticks, elapsed, width, round));
        }
        self.cpus.end_round();
        round.push(self.count.as_ref(), signed(hwthreads as u64));
        Ok(())
    }
}

impl Cpu {
    fn new(id: &str, metrics: &Metrics) -> Self {
        let unit = ("unit", "Percent");
        let tags = if id.is_empty() { vec![NODE, unit] } else { vec![("type", "hwthread"), ("type-id", id), unit] };
        let series = |name| metrics.series(name, ValueType::Float, &tags, None);
        Self { ticks: Default::default(), states: STATES.map(series), used: series("cpu_used") }
    }

    /// `elapsed` is in ticks, and the line sums over `width` hardware threads.
    fn advance(&mut self, line: &str, elapsed: Option<f64>, width: usize, round: &mut CollectorRound) {
        let readings = counts::<{ STATES.len() }>(line.split_ascii_whitespace());
        let spent: [_; STATES.len()] =
            std::array::from_fn(|state| self.ticks[state].advance(readings[state]).map(|ticks| ticks as f64));
        // The kernel moves time between idle and iowait. Any other count that goes down was reset.
        let is_unknown =
            |state: usize| state != IDLE && state != IOWAIT && readings[state].is_some() && spent[state].is_none();
        let Some(elapsed) = elapsed.filter(|_| spent[0].is_some() && !(0..STATES.len()).any(is_unknown)) else {
            return;
        };
        // Ticks are coarse, and an interval can hold more of them than it is long.
        let whole = elapsed.max(spent[..GUEST].iter().flatten().sum::<f64>() / width as f64);
        let percent = |ticks: f64| Number::Float((100.0 * ticks / whole).min(100.0 * width as f64));
        for (series, ticks) in self.states.iter().zip(spent) {
            ticks.inspect(|&ticks| round.push(series.as_ref(), percent(ticks)));
        }
        round.push(self.used.as_ref(), percent(spent[..IDLE].iter().chain(&spent[IDLE + 1..]).flatten().sum()));
    }
}
