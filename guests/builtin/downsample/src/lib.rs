//! The rule `downsample`, which replaces the samples of each series by one for each window of time.
//!
//! This crate is an ordinary guest (a WebAssembly module that the agent runs), whose configuration is that key's value.
//! A window's result usually goes out in place of the series' first sample of a later window. Ticks send the windows of
//! series that have fallen silent, and the flush sends the rest.

mod rule;
mod summary;
mod windows;

use std::cell::RefCell;
use std::collections::HashMap;
use std::error::Error;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use ccrt_guest::{
    Candidate, Config, Decision, Edit, Guest, Message, Numbers, Output, Plan, Problem, Results, Sample, Target, Timer,
    log,
};

use crate::rule::DownsampleRule;
use crate::windows::{SeriesWindows, WindowResult};

/// The bounds of the time between two ticks, which is otherwise a quarter of the shortest window.
const MIN_TICK_PERIOD: Duration = Duration::from_millis(50);
const MAX_TICK_PERIOD: Duration = Duration::from_secs(15);

/// The processor that runs the rules under one configuration key `downsample`.
pub struct DownsampleGuest {
    rules: Vec<DownsampleRule>,
    shared: Rc<RefCell<SharedSeriesTable>>,
    next_key: u64,
    /// The number of ticks so far, which is the clock by which a window counts as idle.
    ticks: u64,
    /// True once a late sample has been logged. Later ones are only counted.
    has_logged_late_sample: bool,
}

/// The series that are downsampled, which the ticks and each series' [`DownsampledSeriesHandle`] have to reach.
#[derive(Default)]
struct SharedSeriesTable {
    series: HashMap<u64, Rc<RefCell<DownsampledSeries>>>,
    /// The last results of the series that the host has forgotten, which wait for the next tick.
    results_of_forgotten: Vec<Message>,
}

/// One series that is downsampled.
struct DownsampledSeries {
    /// The series of the results, which differs from the input in its type at most.
    target: Target,
    windows: SeriesWindows,
}

/// The state that the SDK keeps for a series. It is dropped when the host forgets the series, which ends its windows.
pub struct DownsampledSeriesHandle {
    series: Rc<RefCell<DownsampledSeries>>,
    key: u64,
    shared: Rc<RefCell<SharedSeriesTable>>,
}

impl Drop for DownsampledSeriesHandle {
    fn drop(&mut self) {
        let mut shared = self.shared.borrow_mut();
        shared.series.remove(&self.key);
        let DownsampledSeries { target, windows } = &mut *self.series.borrow_mut();
        windows.close_all(|result| shared.results_of_forgotten.extend(to_message(*target, result)));
    }
}

impl Guest for DownsampleGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let rules = ccrt_settings::read(config, |root| root.one_or_many()?.iter().map(DownsampleRule::read).collect())?;
        Ok(Self { rules, shared: Rc::default(), next_key: 0, ticks: 0, has_logged_late_sample: false })
    }
}

impl Plan for DownsampleGuest {
    type State = DownsampledSeriesHandle;

    fn plan(&mut self, series: &Candidate) -> Decision<Self::State> {
        let Some(input_type) = series.number_type() else { return Decision::Keep };
        let Some(rule) = self.rules.iter().find(|rule| rule.applies_to(series)) else { return Decision::Keep };

        let mut field = series.fields[0].clone();
        field.value_type = rule.function.result_type(input_type);
        let edits = if field.value_type == input_type { Vec::new() } else { vec![Edit::SetField(field)] };
        let target = match series.derive(&edits) {
            Ok(target) => target,
            Err(reason) => return Decision::Failed(reason),
        };

        let windows = SeriesWindows::new(rule, self.tick_period());
        let series = Rc::new(RefCell::new(DownsampledSeries { target, windows }));
        self.next_key += 1;
        self.shared.borrow_mut().series.insert(self.next_key, series.clone());
        Decision::Numbers(DownsampledSeriesHandle { series, key: self.next_key, shared: self.shared.clone() })
    }
}

impl Numbers for DownsampleGuest {
    fn sample(&mut self, handle: &mut Self::State, sample: Sample, output: &mut Output) -> Result<(), String> {
        let DownsampledSeries { target, windows } = &mut *handle.series.borrow_mut();
        let is_in_time = windows.add(sample, self.ticks, wall_time, |WindowResult { time, value }| match value {
            Some(value) => output.push_at(*target, value, time),
            None => report_overflow(*target),
        });
        if !is_in_time {
            self.report_late_sample(*target);
        }
        Ok(())
    }
}

impl Timer for DownsampleGuest {
    fn period(&self) -> Option<Duration> {
        Some(self.tick_period())
    }

    fn tick(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.ticks += 1;
        let ticks = self.ticks;
        self.close_windows(results, |windows, emit| windows.close_idle(ticks, emit));
        Ok(())
    }

    fn flush(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.close_windows(results, |windows, emit| windows.close_all(emit));
        Ok(())
    }
}

impl DownsampleGuest {
    fn tick_period(&self) -> Duration {
        let shortest = self.rules.iter().map(|rule| rule.every).min().unwrap_or(Duration::MAX);
        (shortest / 4).clamp(MIN_TICK_PERIOD, MAX_TICK_PERIOD)
    }

    /// Adds the results of the windows that `close` closes in each series, and those of forgotten series.
    fn close_windows(&self, results: &mut Results, close: impl Fn(&mut SeriesWindows, &mut dyn FnMut(WindowResult))) {
        let mut shared = self.shared.borrow_mut();
        for message in shared.results_of_forgotten.drain(..) {
            results.push(message);
        }
        for series in shared.series.values() {
            let DownsampledSeries { target, windows } = &mut *series.borrow_mut();
            close(windows, &mut |WindowResult { time, value }| match value {
                Some(value) => results.push_to(*target, value, time),
                None => report_overflow(*target),
            });
        }
    }

    #[cold]
    fn report_late_sample(&mut self, target: Target) {
        log::count("late_samples", 1);
        if !self.has_logged_late_sample {
            self.has_logged_late_sample = true;
            let name = target.series().map(|series| series.name).unwrap_or_default();
            log::warn(&format!("a sample of {name} is left out, because its window has closed; raise \"grace\""));
        }
    }
}

/// Returns a window's result with all its text, so that it outlasts the series' id.
fn to_message(target: Target, result: WindowResult) -> Option<Message> {
    let Some(value) = result.value else {
        report_overflow(target);
        return None;
    };
    let series = target.series().ok()?;
    let mut message = Message::metric(series.name, value, result.time);
    message.fields[0].key = series.fields.into_iter().next()?.key;
    Some(Message { tags: series.tags, meta: series.meta, ..message })
}

#[cold]
fn report_overflow(target: Target) {
    log::count("failed_windows", 1);
    let name = target.series().map(|series| series.name).unwrap_or_default();
    log::warn(&format!("a window of {name} has no result, because that is beyond the range of its type"));
}

/// Returns the nanoseconds since 1970.
fn wall_time() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos().try_into().unwrap_or(i64::MAX)
}

ccrt_guest::export!(DownsampleGuest: Plan + Numbers + Timer);
