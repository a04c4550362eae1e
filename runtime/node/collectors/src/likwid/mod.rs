//! The collector `likwid`, which measures hardware performance counters and reports metrics that are made from them.
//!
//! LIKWID is the library that reads the counters, and an event set is a list of events that it counts together. The
//! options are compiled to a [`MeasurementPlan`], which lists the event sets and the metrics' formulas. In a round (one
//! call), the collector asks a helper process to measure each of the plan's event sets in turn, and a
//! [`MetricCalculator`] then evaluates the formulas. The helper gives the counters back after each event set, so that
//! they are free whenever LIKWID's lock file gets another owner.

mod access;
mod calculator;
mod config;
mod formula;
mod group;
mod helper;
mod layout;
mod lock;
mod perfmon;
mod plan;
mod protocol;
mod scope;

use std::sync::Arc;
use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_system::{CommandLimits, HelperProcess, Host};

use self::access::{LikwidAccess, helper_error};
use self::calculator::{MetricCalculator, VariableValues, replace_invalid};
pub(crate) use self::config::LikwidConfig;
pub use self::formula::evaluate_likwid_formula;
pub use self::group::convert_likwid_group;
pub use self::helper::serve_likwid;
use self::plan::{CONSTANT_NAMES, LikwidEventSet, MeasurementPlan};
pub use self::protocol::LIKWID_HELPER;
use self::protocol::{EventSetCounts, LikwidReply, LikwidRequest, MeasurementRequest};
use self::scope::LikwidScope;
use crate::collector::{Collector, NativeCollectorConfig};
use crate::error::{CollectError, FirstFailure};
use crate::files::read_number;
use crate::program::MAX_OUTPUT_BYTES;
use crate::round::CollectorRound;
use crate::series::SeriesFactory;
use crate::topology::TopologyWatcher;

/// The length of a measurement until the agent sets one.
const DEFAULT_DURATION: Duration = Duration::from_secs(1);

/// The time that the helper has for a reply, beyond the length of the measurement.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

impl NativeCollectorConfig for LikwidConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let plan = MeasurementPlan::compile(&self)?;
        let names = plan.metrics.iter().map(|metric| &metric.name);
        let factory =
            SeriesFactory::default().with_meta("group", "PerfCounter").excluding(&self.exclude_metrics, names);
        Ok(Box::new(LikwidCollector {
            host,
            factory,
            access: LikwidAccess::new(&self),
            invalid_to_zero: self.invalid_to_zero,
            duration: DEFAULT_DURATION,
            helper: None,
            logged_warnings: vec![String::new(); plan.event_sets.len()],
            topology: TopologyWatcher::default(),
            calculator: MetricCalculator::default(),
            plan,
        }))
    }
}

/// The collector that measures event sets through LIKWID, in a helper process.
struct LikwidCollector {
    host: Arc<Host>,
    plan: MeasurementPlan,
    factory: SeriesFactory,
    access: LikwidAccess,
    /// True if NaN and the infinities become 0, and false if they are left out.
    invalid_to_zero: bool,
    /// The time for which each event set is measured.
    duration: Duration,
    /// The helper process, or `None` if the next measurement must start one.
    helper: Option<HelperProcess>,
    /// The last warning that the library printed for each event set, so that a repeated warning is logged once.
    logged_warnings: Vec<String>,
    topology: TopologyWatcher,
    calculator: MetricCalculator,
}

impl Collector for LikwidCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if self.plan.event_sets.is_empty() {
            self.probe()?;
            return Err(CollectError::new("there is nothing to measure; add eventsets"));
        }
        if let Some(hwthreads) = self.topology.poll_change(&self.host) {
            self.calculator = MetricCalculator::new(&self.plan, &self.factory, hwthreads);
        }

        // The metrics of the event sets that were measured are reported even if another set has failed.
        let mut values = vec![Vec::new(); self.plan.variable_scopes.len()];
        let result = self.measure_event_sets(&mut values);
        self.calculator.report(&self.plan, values, self.invalid_to_zero, round);
        result
    }

    /// Loads the library in a helper of its own, and leaves the counters and the lock file alone.
    fn probe(&mut self) -> Result<(), CollectError> {
        let mut helper = self.access.start_helper()?;
        let measurement_duration = Duration::ZERO;
        match ask_helper(&mut helper, &LikwidRequest::Check, measurement_duration)?.reply {
            LikwidReply::Locked(cause) | LikwidReply::Unavailable(cause) => Err(CollectError(cause)),
            _ => self.access.check_kernel(&self.host),
        }
    }

    /// Starts the helper if it needs root. A helper that starts now keeps root when the agent drops it.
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

impl LikwidCollector {
    /// Measures each event set, and stores the results in `values`. A failure that would recur for every set
    /// ends the loop.
    fn measure_event_sets(&mut self, values: &mut VariableValues) -> Result<(), CollectError> {
        let mut failure = FirstFailure::default();
        for index in 0..self.plan.event_sets.len() {
            let LikwidHelperAnswer { reply, library_message } = self.request_measurement(index)?;
            match reply {
                LikwidReply::Counts(counts) => {
                    self.store_counts(&self.plan.event_sets[index], counts, values);
                    if !library_message.is_empty() && library_message != self.logged_warnings[index] {
                        tracing::warn!("collector likwid: eventsets[{index}]: {library_message}");
                        self.logged_warnings[index] = library_message;
                    }
                }
                LikwidReply::Refused(cause) => {
                    let error = with_detail(CollectError(cause), &library_message);
                    failure.record(CollectError::about(format_args!("eventsets[{index}]"), error));
                }
                LikwidReply::Unavailable(cause) => {
                    let mut error = with_detail(CollectError(cause), &library_message);
                    if let Err(kernel_error) = self.access.check_kernel(&self.host) {
                        error = CollectError::about(error, kernel_error);
                    }
                    return Err(error);
                }
                LikwidReply::Locked(cause) => return Err(CollectError(cause)),
                LikwidReply::Ready => {}
            }
        }
        failure.into_result()
    }

    /// Asks the helper, which is started if need be, to measure the event set at `index` on all online hardware
    /// threads.
    fn request_measurement(&mut self, index: usize) -> Result<LikwidHelperAnswer, CollectError> {
        let event_set = &self.plan.event_sets[index];
        let request = LikwidRequest::Measure(MeasurementRequest {
            events: event_set.events.clone(),
            event_count: event_set.counter_variables.len(),
            hwthread_ids: self.calculator.layout.units(LikwidScope::Hwthread).iter().map(|unit| unit.id).collect(),
            duration: self.duration,
        });

        let mut helper = match self.helper.take() {
            Some(helper) => helper,
            None => self.access.start_helper()?,
        };
        // A helper that doesn't answer is dropped, and the next round starts another.
        let answer = ask_helper(&mut helper, &request, self.duration)?;
        self.helper = Some(helper);
        Ok(answer)
    }

    /// Sets the variables that an event set's formulas may use: the constants, the time and the counters.
    fn store_counts(&self, event_set: &LikwidEventSet, counts: EventSetCounts, values: &mut VariableValues) {
        let layout = &self.calculator.layout;
        let constants: [f64; CONSTANT_NAMES.len()] = [
            self.base_clock_hertz().unwrap_or(counts.cycle_clock_hertz).recip(),
            self.duration.as_secs_f64(),
            layout.units(LikwidScope::Socket).len() as f64,
            layout.units(LikwidScope::MemoryDomain).len() as f64,
        ];
        for (variable, constant) in constants.into_iter().enumerate() {
            values[variable] = vec![constant];
        }

        values[event_set.time_variable] = vec![counts.seconds];
        for (variable, event_counts) in event_set.counter_variables.clone().zip(counts.events) {
            let event_counts = event_counts.into_iter().map(|count| count.unwrap_or(f64::NAN));
            values[variable] = event_counts.map(|count| replace_invalid(count, self.invalid_to_zero)).collect();
        }
    }

    /// Returns the processor's nominal frequency, or `None` if the kernel doesn't know it.
    fn base_clock_hertz(&self) -> Option<f64> {
        let folder = self.host.path("/sys/devices/system/cpu/cpu0/cpufreq");
        for file in ["bios_limit", "base_frequency"] {
            if let Ok(kilohertz) = read_number::<u64>(&folder.join(file)) {
                return Some(kilohertz as f64 * 1e3);
            }
        }
        None
    }
}

/// The helper's reply to a request, with any message that the library printed meanwhile.
struct LikwidHelperAnswer {
    reply: LikwidReply,
    /// The first line on the helper's stderr, which is empty if the library printed nothing.
    library_message: String,
}

/// Sends a request that takes `duration` to the helper, and waits for the reply.
fn ask_helper(
    helper: &mut HelperProcess,
    request: &LikwidRequest,
    duration: Duration,
) -> Result<LikwidHelperAnswer, CollectError> {
    let limits = CommandLimits { time: duration.saturating_add(REPLY_TIMEOUT), output: MAX_OUTPUT_BYTES };
    let result = exchange_json(helper, request, limits);
    let library_message = helper.take_stderr().lines().next().unwrap_or_default().to_owned();
    match result {
        Ok(reply) => Ok(LikwidHelperAnswer { reply, library_message }),
        Err(error) => Err(with_detail(error, &library_message)),
    }
}

fn exchange_json(
    helper: &mut HelperProcess,
    request: &LikwidRequest,
    limits: CommandLimits,
) -> Result<LikwidReply, CollectError> {
    let request_json = serde_json::to_string(request).map_err(helper_error)?;
    let reply_json = helper.ask(&request_json, limits).map_err(helper_error)?;
    serde_json::from_slice(&reply_json).map_err(helper_error)
}

/// Appends `detail` to an error's message, unless it is empty.
fn with_detail(error: CollectError, detail: &str) -> CollectError {
    if detail.is_empty() { error } else { CollectError::about(error, detail) }
}
