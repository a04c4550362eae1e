//! Reports pressure stall information: the share of each period in which some tasks, or all, waited for the CPU, memory
//! or I/O. Its configuration must let it read those files, with the permission (called a grant)
//! `{"files": ["/proc/pressure/*"]}`.

use std::collections::HashMap;
use std::num::ParseIntError;

use ccrt_guest::{Collector, Config, Guest, Message, Problem, Results, files};

/// The collector that reads `/proc/pressure`.
#[derive(Default)]
pub struct PressureCollector {
    /// The previous reading of each metric, by the metric's name.
    previous: HashMap<String, StallReading>,
}

/// The kernel's count of stalled time at one moment.
#[derive(Clone, Copy)]
struct StallReading {
    /// The time of the reading, in nanoseconds since 1970.
    time: i64,
    /// The total stalled time since boot.
    stalled_microseconds: u64,
}

impl Guest for PressureCollector {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self::default())
    }
}

impl Collector for PressureCollector {
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>> {
        if self.previous.is_empty() {
            results.mark_baseline();
        }
        let mut outcome = Ok(());
        for resource in ["cpu", "memory", "io"] {
            match files::read_text(&format!("/proc/pressure/{resource}")) {
                Ok(text) => self.report_resource(resource, &text, results)?,
                // One missing file doesn't silence the others.
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }
}

impl PressureCollector {
    /// Adds a metric for each line of a resource's file that has a previous reading.
    fn report_resource(&mut self, resource: &str, text: &str, results: &mut Results) -> Result<(), ParseIntError> {
        // A line has the form `some avg10=0.00 avg60=0.00 avg300=0.00 total=12345`.
        for line in text.lines() {
            let Some((scope, _)) = line.split_once(' ') else { continue };
            let Some((_, total)) = line.split_once("total=") else { continue };
            let name = format!("pressure_{resource}_{scope}");
            let current = StallReading { time: results.time(), stalled_microseconds: total.trim().parse()? };

            if let Some(previous) = self.previous.insert(name.clone(), current)
                && let Some(percent) = stalled_percent(previous, current)
            {
                let message = Message::metric(name, percent, current.time);
                results.push(message.with_tag("type", "node").with_meta("unit", "%"));
            }
        }
        Ok(())
    }
}

/// Returns the percentage of the time between two readings that was stalled. Returns `None` if the
/// count has gone down, or if no time has passed.
fn stalled_percent(previous: StallReading, current: StallReading) -> Option<f64> {
    if current.time <= previous.time {
        return None;
    }
    let stalled_microseconds = current.stalled_microseconds.checked_sub(previous.stalled_microseconds)?;
    let elapsed_nanoseconds = current.time - previous.time;
    let percent = 100.0 * stalled_microseconds as f64 * 1e3 / elapsed_nanoseconds as f64;
    Some(percent.min(100.0))
}

ccrt_guest::export!(PressureCollector: Collector);
