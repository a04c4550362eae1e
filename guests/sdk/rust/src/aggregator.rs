//! Aggregators.

use crate::bindings::aggregate::exports::ccrt::guest::aggregate;
use crate::bindings::ccrt::guest::types;
use crate::export::{Export, with_states};
use crate::{Guest, Interval, Number, Results, Sample, Series, ValueType};

/// Derives messages from the samples of each interval.
pub trait Aggregator: Guest {
    /// What [`observe`](Self::observe) needs to know about a series, such as its group.
    type State: 'static;

    /// Returns a state for each series whose samples the guest wants. The choice must depend only
    /// on the series and the configuration.
    fn select(&mut self, series: &Series) -> Option<Self::State>;

    /// Takes one sample of the interval that has just ended.
    fn observe(&mut self, state: &mut Self::State, sample: Sample);

    /// Follows the interval's last sample, even if there was none.
    fn finish(&mut self, interval: Interval, results: &mut Results);
}

impl<G: Aggregator> aggregate::Guest for Export<G> {
    fn select(candidates: Vec<types::Candidate>) -> Vec<bool> {
        with_states(|guest: &mut G, states| {
            let select = |types::Candidate { id, series }| {
                let selected = series.number_type().zip(guest.select(&series));
                selected.map(|state| states.insert(id, state)).is_some()
            };
            candidates.into_iter().map(select).collect()
        })
    }

    fn aggregate(interval: Interval, samples: types::Columns) -> types::Results {
        let mut results = Results::new(interval.start);
        with_states::<G, (ValueType, G::State), _>(|guest, states| {
            for (id, time, bits) in samples.rows() {
                if let Some((value_type, state)) = states.get(id) {
                    guest.observe(state, Sample { time, value: Number::from_bits(*value_type, bits) });
                }
            }
            guest.finish(interval, &mut results);
        });
        results.all
    }

    fn retire(ids: Vec<u32>) {
        with_states::<G, (ValueType, G::State), _>(|_, states| ids.into_iter().for_each(|id| states.remove(id)));
    }
}
