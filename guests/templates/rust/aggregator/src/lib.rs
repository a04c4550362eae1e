//! Sums each interval's `power` as `power_total`.

use ccrt_guest::{Aggregator, Config, Guest, Interval, Message, Problem, Results, Sample, Series};

pub struct Sum(Option<f64>);

impl Guest for Sum {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self(None))
    }
}

impl Aggregator for Sum {
    type State = ();

    fn select(&mut self, series: &Series) -> Option<()> {
        if series.name == "power" { Some(()) } else { None }
    }

    fn observe(&mut self, (): &mut (), sample: Sample) {
        *self.0.get_or_insert(0.0) += sample.value.to_f64();
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        if let Some(total) = self.0.take() {
            results.push(Message::metric("power_total", total, interval.start).with_tag("type", "node"));
        }
    }
}

ccrt_guest::export!(Sum: Aggregator);
