//! LIKWID: hardware performance counters, and metrics that are calculated from them.
//!
//! A round measures each event set in turn, and gives the counters back after each, so that they
//! are free whenever the lock file changes hands.

mod access;
mod formula;
mod group;
mod lock;
mod perfmon;
mod plan;
mod scope;
mod sheet;

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{Problem, Table};
use ccrt_system::{Guard, Host};

use self::access::Access;
pub use self::group::convert_likwid_group;
use self::lock::Lock;
use self::perfmon::{Counts, Perfmon};
use self::plan::{CONSTANTS, EventSet, Plan};
use self::scope::Scope;
use self::sheet::{Sheet, valid};
use crate::files::read_number;
use crate::metrics::Metrics;
use crate::topology::Topology;
use crate::{Collector, Failure, Round};

const DEFAULT_LOCK: &str = "/var/run/likwid.lock";
const DEFAULT_DURATION: Duration = Duration::from_secs(1);

/// How much longer than its duration a measurement may take.
const PATIENCE: Duration = Duration::from_secs(30);

struct Likwid {
    host: Arc<Host>,
    plan: Plan,
    metrics: Metrics,
    access: Access,
    lock: Lock,
    invalid_to_zero: bool,
    duration: Duration,
    perfmon: Option<Perfmon>,
    topology: Topology,
    sheet: Sheet,
    guard: Guard,
}

pub(crate) fn configure(options: &mut Table<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, Problem> {
    let plan = Plan::read(options)?;
    let (metrics, names) =
        (Metrics::default().with_meta("group", "PerfCounter"), plan.metrics.iter().map(|metric| &metric.name));
    Ok(Box::new(Likwid {
        metrics: metrics.excluding(options.or_default("exclude_metrics")?, "", names)?,
        access: Access::read(options)?,
        lock: Lock(options.optional::<String>("lockfile_path")?.as_deref().unwrap_or(DEFAULT_LOCK).into()),
        invalid_to_zero: options.or_default("invalid_to_zero")?,
        duration: DEFAULT_DURATION,
        perfmon: None,
        topology: Topology::default(),
        sheet: Sheet::default(),
        guard: Guard::default(),
        host,
        plan,
    }))
}

impl Collector for Likwid {
    fn collect(&mut self, round: &mut Round) -> Result<(), Failure> {
        let perfmon = self.library()?;
        if self.plan.event_sets.is_empty() {
            return Err(Failure("there is nothing to measure; add eventsets".into()));
        }
        self.access.set_environment();
        self.lock.create();
        if let Some(hwthreads) = self.topology.changed(&self.host) {
            self.sheet = Sheet::new(&self.plan, &self.metrics, hwthreads);
        }

        let (mut values, mut result) = (vec![Vec::new(); self.plan.scopes.len()], Ok(()));
        for index in 0..self.plan.event_sets.len() {
            match self.measure(perfmon, index) {
                Ok(counts) => self.record(&self.plan.event_sets[index], counts, &mut values),
                Err(failure) => result = result.and(Err(failure)),
            }
        }
        self.sheet.report(&self.plan, values, self.invalid_to_zero, round);
        result
    }

    /// Leaves the counters and the lock file alone.
    fn probe(&mut self) -> Result<(), Failure> {
        self.library()?;
        self.access.check_kernel(&self.host)?;
        self.lock.check()
    }

    /// Doesn't make the lock file, which would then be root's.
    fn open(&mut self) {
        self.access.set_environment();
        self.perfmon = Perfmon::load(&self.access.library).ok();
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    fn set_duration(&mut self, duration: Duration) {
        self.duration = duration;
    }
}

impl Likwid {
    /// The library, if it is safe to call.
    fn library(&mut self) -> Result<Perfmon, Failure> {
        let perfmon = self.perfmon.map_or_else(|| Perfmon::load(&self.access.library), Ok)?;
        self.perfmon = Some(perfmon);
        self.access.check_daemon(&self.host).map(|()| perfmon)
    }

    fn measure(&mut self, perfmon: Perfmon, index: usize) -> Result<Counts, Failure> {
        self.lock.check()?;
        let EventSet { events, counters, .. } = &self.plan.event_sets[index];
        let ids: Vec<_> = self.sheet.layout.at(Scope::Hwthread).parts.iter().map(|thread| thread.id).collect();
        let (events, count, mode) = (events.clone(), counters.len(), self.access.mode_number());
        let (lock, duration) = (self.lock.clone(), self.duration);
        let answer = self.guard.call("LIKWID", duration.saturating_add(PATIENCE), move || {
            perfmon.begin(mode, &ids).map(|session| session.measure(&events, count, || lock.hold(duration)))
        });
        // A new owner explains any failure, and spoils any result.
        self.lock.check()?;
        match answer.map_err(|stuck| Failure::of("LIKWID", stuck))? {
            Ok(counts) => counts.map_err(|failure| Failure::of(format_args!("eventsets[{index}]"), failure)),
            Err(failure) => match self.access.check_kernel(&self.host) {
                Ok(()) => Err(failure),
                Err(cause) => Err(Failure::of(failure, cause)),
            },
        }
    }

    /// Sets the variables that an event set's formulas use.
    fn record(&self, event_set: &EventSet, counts: Counts, values: &mut [Vec<f64>]) {
        let parts = |scope| self.sheet.layout.at(scope).parts.len() as f64;
        let constants: [_; CONSTANTS.len()] = [
            self.base_clock().unwrap_or(counts.cycle_clock).recip(),
            self.duration.as_secs_f64(),
            parts(Scope::Socket),
            parts(Scope::MemoryDomain),
        ];
        values.iter_mut().zip(constants).for_each(|(variable, constant)| *variable = vec![constant]);
        values[event_set.time] = vec![counts.seconds];
        for (variable, counts) in event_set.counters.clone().zip(counts.events) {
            values[variable] = counts.into_iter().map(|count| valid(count, self.invalid_to_zero)).collect();
        }
    }

    /// The nominal frequency in Hz, if the kernel knows it.
    fn base_clock(&self) -> Option<f64> {
        let folder = self.host.path("/sys/devices/system/cpu/cpu0/cpufreq");
        let kilohertz =
            ["bios_limit", "base_frequency"].iter().find_map(|file| read_number::<u64>(&folder.join(file)).ok());
        kilohertz.map(|kilohertz| kilohertz as f64 * 1e3)
    }
}
