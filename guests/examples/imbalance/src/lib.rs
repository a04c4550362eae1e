//! Load imbalance across each socket's hardware threads: `max / mean - 1`, as `load_imbalance`.
//! It is 0 when all threads work alike, and 63 when one of 64 does everything.
//!
//! Configuration: `{"metric": "cpu_used"}`, which is the default.

use std::collections::BTreeMap;

use ccrt_guest::{Aggregator, Config, Guest, Interval, Message, Problem, Results, Sample, Series, node};

#[derive(serde::Deserialize)]
struct Settings {
    metric: Option<String>,
}

/// The guest.
pub struct Imbalance {
    metric: String,
    hwthreads: Vec<node::Hwthread>,
    /// This interval's samples, by socket.
    loads: BTreeMap<u32, Vec<f64>>,
}

impl Guest for Imbalance {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let metric = config.parse::<Settings>()?.metric.unwrap_or_else(|| "cpu_used".into());
        Ok(Self { metric, hwthreads: node::hwthreads(), loads: BTreeMap::new() })
    }
}

impl Aggregator for Imbalance {
    /// The socket.
    type State = u32;

    fn select(&mut self, series: &Series) -> Option<u32> {
        let id =
            series.tag("type-id").filter(|_| series.name == self.metric && series.tag("type") == Some("hwthread"))?;
        self.hwthreads.iter().find(|hwthread| id.parse() == Ok(hwthread.id)).map(|hwthread| hwthread.socket)
    }

    fn observe(&mut self, socket: &mut u32, sample: Sample) {
        self.loads.entry(*socket).or_default().push(sample.value.to_f64());
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        for (socket, loads) in std::mem::take(&mut self.loads) {
            let mean = loads.iter().sum::<f64>() / loads.len() as f64;
            let imbalance = loads.iter().copied().fold(0.0, f64::max) / mean - 1.0;
            // An idle socket is balanced.
            let message =
                Message::metric("load_imbalance", if imbalance.is_finite() { imbalance } else { 0.0 }, interval.start);
            results.push(message.with_tag("type", "socket").with_tag("type-id", socket.to_string()));
        }
    }
}

ccrt_guest::export!(Imbalance: Aggregator);
