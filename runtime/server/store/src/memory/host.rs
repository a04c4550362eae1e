//! The series of one host.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{ALL_TIME, CHUNK_SLOTS, Grid, HostName, Key, Place, Sample, Series};

/// For a caller who has no idea where a series is.
pub(crate) const NO_HINT: u32 = u32::MAX;

/// No series of it is empty.
pub(crate) struct Contents {
    series: Vec<Series>,
    index: BTreeMap<Key, u32>,
    /// Hosts close their chunks at different moments, so that the work and the memory are level.
    stagger: i64,
    bytes: usize,
    /// Whether it differs from its snapshot.
    pub(crate) is_unsaved: bool,
    /// The earliest time written since [`Self::watch_writes`].
    earliest_write: i64,
}

impl Contents {
    pub(crate) fn new(name: &HostName) -> Self {
        Self {
            series: Vec::new(),
            index: BTreeMap::new(),
            stagger: i64::from(crc32fast::hash(name.host().as_bytes())) % CHUNK_SLOTS,
            bytes: 0,
            is_unsaved: false,
            earliest_write: ALL_TIME.end,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// In the order in which they came.
    pub(crate) fn series(&self) -> &[Series] {
        &self.series
    }

    pub(crate) fn get(&self, key: &Key) -> Option<&Series> {
        self.index.get(key).map(|&position| &self.series[position as usize])
    }

    /// In the order of their places.
    pub(crate) fn series_of<'a>(&'a self, metric: &'a str) -> impl Iterator<Item = &'a Series> {
        let from_there = self.index.range(Key { metric: metric.into(), place: Place::default() }..);
        from_there
            .map(|(_, &position)| &self.series[position as usize])
            .take_while(move |one| *one.key.metric == *metric)
    }

    /// Stores a sample. The first of a series sets its grid, with `step`. `hint` says where the
    /// series may be, and afterwards where it is.
    #[inline]
    pub(crate) fn put(&mut self, hint: &mut u32, metric: &Arc<str>, place: &Place, step: i64, sample: Sample) {
        if !self.series.get(*hint as usize).is_some_and(|series| series.key.is(metric, place)) {
            *hint = self.find_or_add(Key { metric: metric.clone(), place: place.clone() }, step, sample.0);
        }
        self.bytes = self.bytes.saturating_add_signed(self.series[*hint as usize].put(sample));
        self.is_unsaved = true;
        self.earliest_write = self.earliest_write.min(sample.0);
    }

    /// Brings the end of a series into the processor's cache. In a tight loop the misses of many
    /// series overlap, whereas [`Self::put`] would wait for each in turn.
    #[inline]
    pub(crate) fn prefetch(&self, hint: u32) {
        std::hint::black_box(self.series.get(hint as usize).and_then(|series| series.chunks().last()?.last_if_open()));
    }

    pub(crate) fn put_all(&mut self, key: &Key, step: i64, samples: impl IntoIterator<Item = Sample>) {
        let mut hint = NO_HINT;
        for sample in samples {
            self.put(&mut hint, &key.metric, &key.place, step, sample);
        }
    }

    /// Stores those of the samples whose slots are empty.
    pub(crate) fn fill(&mut self, key: &Key, step: i64, mut samples: Vec<Sample>) {
        if let (Some(series), Some(first), Some(last)) = (self.get(key), samples.first(), samples.last()) {
            let grid = series.grid;
            let present = series.samples(&(first.0 - step..last.0 + step));
            samples
                .retain(|(time, _)| present.binary_search_by_key(&grid.time(grid.slot(*time)), |one| one.0).is_err());
        }
        self.put_all(key, step, samples);
    }

    #[cold]
    fn find_or_add(&mut self, key: Key, step: i64, time: i64) -> u32 {
        if let Some(&position) = self.index.get(&key) {
            // A line knows where a level's type ends, and the reference's files don't.
            self.series[position as usize].key = key;
            return position;
        }
        self.add(Series::new(key, Grid { origin: time - self.stagger * step, step }))
    }

    /// Adds a series that it doesn't have.
    pub(crate) fn add(&mut self, series: Series) -> u32 {
        let position = self.series.len() as u32;
        self.bytes += series.bytes();
        self.index.insert(series.key.clone(), position);
        self.series.push(series);
        position
    }

    /// From now on, [`Self::remove_before`] spares what is written, and all after it.
    pub(crate) fn watch_writes(&mut self) {
        self.earliest_write = ALL_TIME.end;
    }

    /// Removes the samples before `time` from the series that are `chosen`. Returns how many of the
    /// reference's buffers they would fill.
    pub(crate) fn remove_before(&mut self, time: i64, chosen: impl Fn(&Place) -> bool) -> usize {
        let mut buffers = 0;
        for series in self.series.iter_mut().filter(|series| chosen(&series.key.place)) {
            let slot = series.grid.slot_from(time).min(series.grid.slot(self.earliest_write));
            buffers += series.remove_before(slot).div_ceil(CHUNK_SLOTS as usize);
        }
        self.series.retain(|series| !series.chunks().is_empty());
        if self.series.len() < self.index.len() {
            self.series.shrink_to_fit();
            self.index = self.series.iter().map(|series| series.key.clone()).zip(0..).collect();
        }
        self.bytes = self.series.iter().map(Series::bytes).sum();
        self.is_unsaved |= buffers > 0;
        buffers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_samples(times: impl Iterator<Item = i64>) -> (Contents, Key) {
        let mut contents = Contents::new(&HostName::new("c", "h").unwrap());
        let key = Key { metric: "m".into(), place: Place::default() };
        contents.put_all(&key, 10, times.map(|time| (time, time as f64)));
        (contents, key)
    }

    #[test]
    fn a_sample_that_comes_while_its_time_is_archived_stays() {
        let (mut contents, key) = with_samples((0..100).step_by(10));
        contents.watch_writes();
        contents.put_all(&key, 10, [(34, -1.0)]);
        contents.remove_before(50, |_| true);
        assert_eq!(contents.series()[0].samples(&(0..50)), [(30, -1.0), (40, 40.0)]);
    }

    #[test]
    fn at_most_two_chunks_are_open_and_their_bytes_are_counted() {
        let (contents, _) = with_samples((0..3000).map(|step| step * 10).rev());
        let series = &contents.series()[0];
        assert_eq!(series.chunks().iter().filter(|chunk| chunk.is_open()).count(), 2);
        assert_eq!((series.samples(&ALL_TIME).len(), contents.bytes()), (3000, series.bytes()));
    }
}
