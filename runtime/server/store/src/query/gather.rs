//! Copies the samples that one query can see from memory and from the archive.
//!
//! A *level path* is the place of a series within its host, such as a socket or a core. A *selector* is the path
//! that a query asks for. A *slot* is one of the evenly spaced times of a result, and a *chunk* is a block of a
//! series' values in memory.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use super::budget::{QueryTooLarge, ValueBudget};
use super::selector::LevelSelector;
use crate::archive::{ArchivedSamples, UnreadableFiles};
use crate::memory::{ChunkedSeries, HostName, LevelPath, StoredSample, TimeExtent};
use crate::state::StoreState;

/// The samples of one series that a query has found in memory and in the archive.
pub(super) struct GatheredSeries {
    path: LevelPath,
    /// The times of the series' first and last samples as far as they are known, even outside the query's range.
    pub(super) extent: TimeExtent,
    /// The samples that can show in the result. Of two for the same slot, the later in the list counts.
    pub(super) samples: Vec<StoredSample>,
}

/// A search of memory and the archive for the series that one query needs.
pub(super) struct SeriesSearch<'a> {
    host: &'a HostName,
    metric: &'a str,
    /// The name of the first level of each selector. `None` stands for a selector of the whole host.
    top_levels: HashSet<Option<&'a str>>,
    /// The times of the samples that are nearest to a slot within the query's range.
    visible_times: Range<i64>,
    /// The query's range with a step more at each end, which shows whether an archived series goes on there.
    archive_times: Range<i64>,
}

/// A copy of the chunks that a query needs from one series in memory, which can be decompressed without the host's
/// lock.
struct CopiedSeries {
    /// The extent of the whole series, of which the copy may have only a part.
    extent: TimeExtent,
    copy: ChunkedSeries,
}

impl<'a> SeriesSearch<'a> {
    /// Describes the series of `metric` that any of `selectors` may choose. `step` is the metric's frequency.
    pub(super) fn new(
        host: &'a HostName,
        metric: &'a str,
        step: i64,
        times: &Range<i64>,
        selectors: &'a [LevelSelector<'_>],
    ) -> Self {
        Self {
            host,
            metric,
            top_levels: selectors.iter().map(|selector| selector.level_names.first().map(String::as_str)).collect(),
            visible_times: times.start + step / 2 - step + 1..times.end + step / 2,
            archive_times: times.start - step..times.end + step,
        }
    }

    /// Returns the series, sorted by their level paths. Fails if they have more samples than the configuration key
    /// `max-query-values` allows.
    pub(super) fn gather(
        &self,
        state: &StoreState,
        unreadable: &mut UnreadableFiles,
    ) -> Result<Vec<GatheredSeries>, QueryTooLarge> {
        // Samples move from memory to the archive, so reading in this order misses none.
        let in_memory = self.copy_from_memory(state);
        let archived = match &state.archive {
            Some(archive) => archive.read(self.host, self.metric, &self.archive_times, unreadable),
            None => ArchivedSamples::new(),
        };

        let mut by_path = BTreeMap::new();
        let mut budget = ValueBudget::for_memory(state.options.max_query_values);
        for (path, mut samples) in archived {
            if self.wants(&path) {
                let extent = extent_of(&samples);
                samples.retain(|sample| self.visible_times.contains(&sample.time));
                budget.spend(samples.len())?;
                by_path.insert(path.clone(), GatheredSeries { path, extent, samples });
            }
        }

        // The samples from memory come after the archived ones, and so replace them.
        for CopiedSeries { extent, copy } in in_memory {
            let mut samples = copy.samples(&self.visible_times);
            budget.spend(samples.len())?;

            let path = copy.key.level_path;
            if let Some(gathered) = by_path.get_mut(&path) {
                gathered.extent = gathered.extent.union(extent);
                if gathered.samples.is_empty() {
                    gathered.samples = samples;
                } else {
                    gathered.samples.append(&mut samples);
                }
            } else {
                by_path.insert(path.clone(), GatheredSeries { path, extent, samples });
            }
        }
        Ok(by_path.into_values().collect())
    }

    /// Copies the needed chunks, so that the host's lock is free again before they are decompressed.
    fn copy_from_memory(&self, state: &StoreState) -> Vec<CopiedSeries> {
        let Some(host) = state.tree.find(self.host) else { return Vec::new() };
        let host_series = host.read();

        let mut copies = Vec::new();
        for series in host_series.series_of(self.metric) {
            if self.wants(&series.key.level_path)
                && let Some(extent) = series.extent()
            {
                copies.push(CopiedSeries { extent, copy: series.copy_overlapping(&self.visible_times) });
            }
        }
        copies
    }

    /// Returns true if a selector may choose the series at `path`, judging by the first level alone.
    fn wants(&self, path: &LevelPath) -> bool {
        self.top_levels.contains(&None) || self.top_levels.contains(&path.names().next())
    }
}

fn extent_of(samples: &[StoredSample]) -> TimeExtent {
    let mut extent = TimeExtent::EMPTY;
    for sample in samples {
        extent = extent.union(TimeExtent { first: sample.time, last: sample.time });
    }
    extent
}

/// Returns the series at the selector's path, or else the topmost series below that path.
///
/// A series without samples is chosen only if none of the candidates has any. `gathered` must be sorted by level path,
/// so that each path is directly followed by the longer paths that start with it.
pub(super) fn select<'a>(gathered: &'a [GatheredSeries], selector: &LevelSelector<'_>) -> Vec<&'a GatheredSeries> {
    let names = &selector.level_names;
    let start = gathered.partition_point(|series| series.path.names().lt(names.iter().map(String::as_str)));
    let count = gathered[start..].partition_point(|series| series.path.is_within(names));
    let candidates = &gathered[start..start + count];

    let any_has_samples = candidates.iter().any(|series| !series.samples.is_empty());
    let mut chosen: Vec<&GatheredSeries> = Vec::new();
    for series in candidates {
        if any_has_samples && series.samples.is_empty() {
            continue;
        }
        let is_below_chosen = chosen.last().is_some_and(|above| series.path.levels().starts_with(above.path.levels()));
        if !is_below_chosen {
            chosen.push(series);
        }
    }
    chosen
}
