//! Pressure stall information: the share of each period in which some tasks, or all, waited for
//! the CPU, memory or I/O. It needs the grant `{"files": ["/proc/pressure/*"]}`.

use std::collections::HashMap;

use ccrt_guest::{Collector, Config, Guest, Message, Problem, Results, files};

/// The guest.
#[derive(Default)]
pub struct Pressure {
    /// Each metric's last time, and its total of stalled microseconds then.
    previous: HashMap<String, (i64, u64)>,
}

impl Guest for Pressure {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self::default())
    }
}

impl Collector for Pressure {
    fn collect(&mut self, results: &mut Results) -> Result<(), Box<dyn std::error::Error>> {
        if self.previous.is_empty() {
            results.mark_baseline();
        }
        let now = results.time();
        let mut outcome = Ok(());
        for resource in ["cpu", "memory", "io"] {
            // One missing file doesn't silence the others.
            let text = files::read_text(&format!("/proc/pressure/{resource}")).unwrap_or_else(|error| {
                outcome = Err(error.into());
                String::new()
            });
            // some avg10=0.00 avg60=0.00 avg300=0.00 total=12345
            for (scope, total) in
                text.lines().filter_map(|line| Some((line.split_once(' ')?.0, line.split_once("total=")?.1)))
            {
                let name = format!("pressure_{resource}_{scope}");
                let total = total.trim().parse::<u64>()?;
                if let Some((then, before)) = self.previous.insert(name.clone(), (now, total))
                    && total >= before
                    && now > then
                {
                    let percent = (100.0 * (total - before) as f64 * 1e3 / (now - then) as f64).min(100.0);
                    results.push(Message::metric(name, percent, now).with_tag("type", "node").with_meta("unit", "%"));
                }
            }
        }
        outcome
    }
}

ccrt_guest::export!(Pressure: Collector);
