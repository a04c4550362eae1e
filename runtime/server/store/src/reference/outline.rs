//! The content of one of the reference's snapshots. Its JSON form is this tree as it stands.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::memory::{ALL_TIME, Level, MAX_STEP, Place, Sample};
use crate::query::or_default;

/// A level, with all below it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Outline {
    pub(super) from: i64,
    pub(super) to: i64,
    #[serde(deserialize_with = "or_default")]
    pub(super) metrics: BTreeMap<String, Run>,
    #[serde(deserialize_with = "or_default")]
    pub(super) children: BTreeMap<String, Self>,
}

/// Value `i` lies at `start + i * frequency`.
#[derive(Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) frequency: i64,
    pub(super) start: i64,
    #[serde(deserialize_with = "or_default")]
    pub(super) data: Vec<Option<f64>>,
}

impl Run {
    /// From samples in order, of which there is at least one.
    pub(super) fn of(frequency: i64, samples: &[Sample]) -> Self {
        let mut run = Self { frequency, start: samples.first().map_or(0, |first| first.0), data: Vec::new() };
        for &(time, value) in samples {
            run.data.resize(((time - run.start) / frequency) as usize, None);
            run.data.push(Some(value));
        }
        run
    }

    fn samples(&self) -> Option<Vec<Sample>> {
        let end = self.start.checked_add(self.frequency.checked_mul(self.data.len() as i64)?)?;
        let is_possible =
            (1..=MAX_STEP).contains(&self.frequency) && ALL_TIME.contains(&self.start) && ALL_TIME.contains(&end);
        let sample = |(value, index): (&Option<f64>, i64)| {
            Some((self.start + index * self.frequency, value.filter(|value| value.is_finite())?))
        };
        is_possible.then(|| self.data.iter().zip(0..).filter_map(sample).collect())
    }
}

/// A metric, its place and frequency, and its samples.
pub(super) type Flat<'a> = (&'a str, Place, i64, Vec<Sample>);

impl Outline {
    pub(super) fn level(&mut self, place: &Place) -> &mut Self {
        let from = self.from;
        let to = self.to;
        place.names().fold(self, |level, name| {
            level.children.entry(name.into()).or_insert_with(|| Self { from, to, ..Self::default() })
        })
    }

    /// Nothing if it has what no store can have written.
    pub(super) fn flatten(&self) -> Option<Vec<Flat<'_>>> {
        let mut all = Vec::new();
        let mut levels = vec![(Place::default(), self)];
        while let Some((place, level)) = levels.pop() {
            for (metric, run) in &level.metrics {
                all.push((metric.as_str(), place.clone(), run.frequency, run.samples()?));
            }
            for (name, child) in &level.children {
                levels.push((Place::new(place.names().chain([name.as_str()]).map(Level::guess))?, child));
            }
        }
        Some(all)
    }
}
