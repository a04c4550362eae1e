//! Reports the load imbalance across each socket's hardware threads as `load_imbalance`, which
//! is `max / mean - 1`. It is 0 when all threads work alike, and 63 when one of 64 does everything.
//!
//! Configuration: `{"metric": "cpu_used"}`, which is the default.

use std::collections::BTreeMap;

use ccrt_guest::{Aggregator, Config, Guest, Interval, Message, Problem, Results, Sample, Series, node};

/// The options of this module, as written in the configuration file.
#[derive(serde::Deserialize)]
struct ImbalanceConfig {
    /// The name of the metric that gives each hardware thread's load. The default is `cpu_used`.
    metric: Option<String>,
}

/// The aggregator that computes the imbalance of each socket.
pub struct ImbalanceAggregator {
    /// The name of the input metric.
    metric: String,
    hwthreads: Vec<node::Hwthread>,
    /// The samples of the current interval, by the id of their socket.
    loads: BTreeMap<u32, Vec<f64>>,
}

impl Guest for ImbalanceAggregator {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let metric = config.parse::<ImbalanceConfig>()?.metric.unwrap_or_else(|| "cpu_used".into());
        Ok(Self { metric, hwthreads: node::hwthreads(), loads: BTreeMap::new() })
    }
}

impl Aggregator for ImbalanceAggregator {
    /// The id of the socket that the series' hardware thread is in.
    type State = u32;

    fn select(&mut self, series: &Series) -> Option<u32> {
        if series.name != self.metric || series.tag("type") != Some("hwthread") {
            return None;
        }
        let id: u32 = series.tag("type-id")?.parse().ok()?;
        let hwthread = self.hwthreads.iter().find(|hwthread| hwthread.id == id)?;
        Some(hwthread.socket)
    }

    fn observe(&mut self, socket: &mut u32, sample: Sample) {
        self.loads.entry(*socket).or_default().push(sample.value.to_f64());
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        for (socket, loads) in std::mem::take(&mut self.loads) {
            let message = Message::metric("load_imbalance", imbalance_of(&loads), interval.start);
            results.push(message.with_tag("type", "socket").with_tag("type-id", socket.to_string()));
        }
    }
}

/// Returns `max / mean - 1` for the loads of one socket.
fn imbalance_of(loads: &[f64]) -> f64 {
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    let max = loads.iter().copied().fold(0.0, f64::max);
    let imbalance = max / mean - 1.0;
    // An idle socket has a mean of 0, and counts as balanced.
    if imbalance.is_finite() { imbalance } else { 0.0 }
}

ccrt_guest::export!(ImbalanceAggregator: Aggregator);
