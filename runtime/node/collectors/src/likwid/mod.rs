//! LIKWID: hardware performance counters, and metrics that are calculated from them.
//!
//! A round measures each event set in turn, and gives the counters back after each, so that they
//! are free whenever the lock file changes hands.

mod access;
mod formula;
mod group;
mod helper;
mod lock;
mod perfmon;
mod plan;
mod scope;
mod sheet;

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::{CommandLimits, HelperProcess, Host};

use self::access::Access;
pub use self::formula::evaluate_likwid_formula;
pub use self::group::convert_likwid_group;
pub use self::helper::{LIKWID_HELPER, serve_likwid};
use self::helper::{Reply, Request};
use self::perfmon::Counts;
use self::plan::{CONSTANTS, EventSet, Plan};
use self::scope::Scope;
use self::sheet::{Sheet, valid};
use crate::files::read_number;
use crate::metrics::Metrics;
use crate::program::MAX_BYTES;
use crate::topology::Topology;
use crate::{CollectError, Collector, CollectorRound};

const DEFAULT_DURATION: Duration = Duration::from_secs(1);

/// How much longer than its duration a measurement may take.
const PATIENCE: Duration = Duration::from_secs(30);

struct Likwid {
    host: Arc<Host>,
    plan: Plan,
    metrics: Metrics,
    access: Access,
    invalid_to_zero: bool,
    duration: Duration,
    helper: Option<HelperProcess>,
    /// The last warning that the library printed for each event set.
    warnings: Vec<String>,
    topology: Topology,
    sheet: Sheet,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
    let plan = Plan::read(options)?;
    let metrics = Metrics::default().with_meta("group", "PerfCounter");
    let names = plan.metrics.iter().map(|metric| &metric.name);
    Ok(Box::new(Likwid {
        metrics: metrics.excluding(options.or_default("exclude_metrics")?, "", names)?,
        access: Access::read(options)?,
        invalid_to_zero: options.or_default("invalid_to_zero")?,
        duration: DEFAULT_DURATION,
        helper: None,
        warnings: vec![String::new(); plan.event_sets.len()],
        topology: Topology::default(),
        sheet: Sheet::default(),
        host,
        plan,
    }))
}

impl Collector for Likwid {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if self.plan.event_sets.is_empty() {
            return self.probe().and(Err(CollectError("there is nothing to measure; add eventsets".into())));
        }
        if let Some(hwthreads) = self.topology.changed(&self.host) {
            self.sheet = Sheet::new(&self.plan, &self.metrics, hwthreads);
        }
        let mut values = vec![Vec::new(); self.plan.scopes.len()];
        let result = self.measure(&mut values);
        self.sheet.report(&self.plan, values, self.invalid_to_zero, round);
        result
    }

    /// Leaves the counters and the lock file alone.
    fn probe(&mut self) -> Result<(), CollectError> {
        match ask(&mut self.access.start_helper()?, &Request::Check, Duration::ZERO)? {
            (Reply::Locked(cause) | Reply::Unavailable(cause), _) => Err(CollectError(cause)),
            _ => self.access.check_kernel(&self.host),
        }
    }

    /// A helper that starts now keeps root.
    fn open(&mut self) {
        if self.access.needs_root() && self.helper.is_none() {
            self.helper = self.access.start_helper().ok();
        }
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    fn set_duration(&mut self, duration: Duration) {
        self.duration = duration;
    }
}

impl Likwid {
    /// Sets the variables of each event set that can be measured.
    fn measure(&mut self, values: &mut [Vec<f64>]) -> Result<(), CollectError> {
        let mut result = Ok(());
        for (index, event_set) in self.plan.event_sets.iter().enumerate() {
            let request = Request::Measure {
                events: event_set.events.clone(),
                count: event_set.counters.len(),
                hwthreads: self.sheet.layout.at(Scope::Hwthread).parts.iter().map(|thread| thread.id).collect(),
                duration: self.duration,
            };
            // A helper that doesn't answer is dropped, and the next round starts another.
            let mut helper = self.helper.take().map_or_else(|| self.access.start_helper(), Ok)?;
            let (reply, printed) = ask(&mut helper, &request, self.duration)?;
            self.helper = Some(helper);
            match reply {
                Reply::Counts(counts) => {
                    self.record(event_set, counts, values);
                    if !printed.is_empty() && printed != self.warnings[index] {
                        tracing::warn!("collector likwid: eventsets[{index}]: {printed}");
                        self.warnings[index] = printed;
                    }
                }
                Reply::Refused(cause) => {
                    result = result
                        .and(Err(CollectError::of(format_args!("eventsets[{index}]"), explained(cause, &printed))));
                }
                Reply::Unavailable(cause) => {
                    let lack = self.access.check_kernel(&self.host).err().unwrap_or(CollectError(String::new()));
                    return Err(explained(explained(cause, &printed), &lack.0));
                }
                Reply::Locked(cause) => return Err(CollectError(cause)),
                Reply::Ready => {}
            }
        }
        result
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
        for (variable, constant) in values.iter_mut().zip(constants) {
            *variable = vec![constant];
        }
        values[event_set.time] = vec![counts.seconds];
        for (variable, counts) in event_set.counters.clone().zip(counts.events) {
            values[variable] =
                counts.into_iter().map(|count| valid(count.unwrap_or(f64::NAN), self.invalid_to_zero)).collect();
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

/// The reply, and the first line that the library printed meanwhile.
fn ask(helper: &mut HelperProcess, request: &Request, duration: Duration) -> Result<(Reply, String), CollectError> {
    let limits = CommandLimits { time: duration.saturating_add(PATIENCE), output: MAX_BYTES };
    let mut exchange = || -> Result<_, Box<dyn std::error::Error>> {
        Ok(serde_json::from_slice(&helper.ask(&serde_json::to_string(request)?, limits)?)?)
    };
    let reply = exchange();
    let printed = helper.take_stderr();
    let printed = printed.lines().next().unwrap_or_default();
    reply
        .map(|reply| (reply, printed.into()))
        .map_err(|error| explained(CollectError::of("LIKWID's process", error), printed))
}

fn explained(what: impl std::fmt::Display, why: &str) -> CollectError {
    if why.is_empty() { CollectError(what.to_string()) } else { CollectError::of(what, why) }
}
