//! The content of one of cc-metric-store's checkpoints. A JSON checkpoint is these structs as serde writes them.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. A *checkpoint* is a file with one host's
//! values for a span of time, as a tree of *levels*: the host, and parts of it such as sockets.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::go_json::null_as_default;
use crate::memory::{ALL_TIME, LevelPath, StoredSample, TreeLevel, is_valid_step};

/// One level of a checkpoint, with all levels below it. The top level is the host.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct CheckpointLevel {
    /// The start of the time that the checkpoint covers, in seconds since 1970.
    pub(super) from: i64,
    /// The end of the time that the checkpoint covers.
    pub(super) to: i64,
    /// The values at this level, by the name of their metric.
    #[serde(deserialize_with = "null_as_default")]
    pub(super) metrics: BTreeMap<String, CheckpointValues>,
    /// The levels below this one, by names such as `hwthread12`.
    #[serde(deserialize_with = "null_as_default")]
    pub(super) children: BTreeMap<String, Self>,
}

/// The evenly spaced values of one series in a checkpoint.
#[derive(Serialize, Deserialize)]
pub(super) struct CheckpointValues {
    /// The seconds between the values.
    pub(super) frequency: i64,
    /// The time of the first value, in seconds since 1970.
    pub(super) start: i64,
    /// The values, of which number `i` has the time `start + i * frequency`. `None` and NaN are gaps.
    #[serde(deserialize_with = "null_as_default")]
    pub(super) data: Vec<Option<f64>>,
}

impl CheckpointValues {
    /// Lays out samples, which must be in order and a multiple of `frequency` seconds apart.
    pub(super) fn from_samples(frequency: i64, samples: &[StoredSample]) -> Self {
        let start = samples.first().map_or(0, |first| first.time);
        let mut data = Vec::new();
        for sample in samples {
            let index = (sample.time - start) / frequency;
            data.resize(index as usize, None);
            data.push(Some(sample.value));
        }
        Self { frequency, start, data }
    }

    /// Returns the finite values with their times, or `None` if the frequency or the times are impossible.
    fn to_samples(&self) -> Option<Vec<StoredSample>> {
        let duration = self.frequency.checked_mul(self.data.len() as i64)?;
        let end = self.start.checked_add(duration)?;
        if !is_valid_step(self.frequency) || !ALL_TIME.contains(&self.start) || !ALL_TIME.contains(&end) {
            return None;
        }

        let mut samples = Vec::new();
        for (index, &value) in self.data.iter().enumerate() {
            if let Some(value) = value
                && value.is_finite()
            {
                samples.push(StoredSample { time: self.start + index as i64 * self.frequency, value });
            }
        }
        Some(samples)
    }
}

/// One series of a checkpoint, taken out of the tree of levels so that the import can store its samples.
pub(super) struct CheckpointSeries<'a> {
    pub(super) metric: &'a str,
    pub(super) path: LevelPath,
    /// The seconds between the samples, according to the file.
    pub(super) frequency: i64,
    pub(super) samples: Vec<StoredSample>,
}

impl CheckpointLevel {
    /// Makes a level without values or children.
    pub(super) fn new(from: i64, to: i64) -> Self {
        Self { from, to, ..Self::default() }
    }

    /// Returns the level at `path` below this one, and adds any missing levels on the way.
    pub(super) fn descend_or_add(&mut self, path: &LevelPath) -> &mut Self {
        let from = self.from;
        let to = self.to;
        let mut level = self;
        for name in path.names() {
            level = level.children.entry(name.into()).or_insert_with(|| Self::new(from, to));
        }
        level
    }

    /// Returns the series of all levels, or `None` if a name, depth or time is one that no store can have written.
    pub(super) fn all_series(&self) -> Option<Vec<CheckpointSeries<'_>>> {
        let mut all_series = Vec::new();
        let mut pending = vec![(LevelPath::default(), self)];
        while let Some((path, level)) = pending.pop() {
            for (metric, values) in &level.metrics {
                let samples = values.to_samples()?;
                all_series.push(CheckpointSeries { metric, path: path.clone(), frequency: values.frequency, samples });
            }
            for (name, child) in &level.children {
                let mut child_levels = path.levels().to_vec();
                child_levels.push(TreeLevel::from_joined_name(name)?);
                pending.push((LevelPath::new(child_levels)?, child));
            }
        }
        Some(all_series)
    }
}
