//! The trait for aggregators, and its connection to the export `aggregate`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use crate::bindings::aggregate::exports::ccrt::guest::aggregate;
use crate::bindings::ccrt::guest::types;
use crate::export::{Export, TypedSeriesState, retire_series, with_states};
use crate::{Guest, Interval, Number, Results, Sample, Series};

/// A guest that summarizes the samples of each interval as new messages, such as a mean over a node's cores.
pub trait Aggregator: Guest {
    /// The data that [`observe`](Self::observe) needs about a series, such as its group.
    type State: 'static;

    /// Returns a state for each series whose samples the guest wants. The choice must depend only
    /// on the series, the configuration and the [`tables`](crate::tables) that this call reads.
    fn select(&mut self, series: &Series) -> Option<Self::State>;

    /// Takes one sample of the interval that has just ended.
    fn observe(&mut self, state: &mut Self::State, sample: Sample);

    /// Adds the interval's results. It is called after the last sample, even if there was none.
    fn finish(&mut self, interval: Interval, results: &mut Results);
}

impl<G: Aggregator> aggregate::Guest for Export<G> {
    fn select(candidates: Vec<types::Candidate>) -> Vec<bool> {
        with_states(|guest: &mut G, states| {
            let mut selected = Vec::with_capacity(candidates.len());
            for types::Candidate { id, series } in candidates {
                // The guest sees every series, but only a numeric one has samples.
                match (series.number_type(), guest.select(&series)) {
                    (Some(value_type), Some(state)) => {
                        states.insert(id, TypedSeriesState { value_type, state });
                        selected.push(true);
                    }
                    _ => selected.push(false),
                }
            }
            selected
        })
    }

    fn aggregate(interval: Interval, samples: types::Columns) -> types::Results {
        let mut results = Results::new(interval.start);
        with_states::<G, G::State, _>(|guest, states| {
            for (id, time, bits) in samples.rows() {
                if let Some(TypedSeriesState { value_type, state }) = states.get_mut(id) {
                    guest.observe(state, Sample { time, value: Number::from_bits(*value_type, bits) });
                }
            }
            guest.finish(interval, &mut results);
        });
        results.all
    }

    fn retire(ids: Vec<u32>) {
        retire_series::<G, G::State>(&ids);
    }
}
