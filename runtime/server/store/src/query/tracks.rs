//! The samples that one query can see, from memory and from the archive.

use std::collections::{BTreeMap, HashSet};

use super::{Asking, Budget, QueryTooLarge, Selector};
use crate::memory::{HostName, Place, Sample};

/// What there is of one series.
pub(super) struct Track {
    /// The times of its first and last samples, as far as they are known.
    pub(super) extent: (i64, i64),
    /// Those that can show in the answer. Of two for the same value, the later counts.
    pub(super) samples: Vec<Sample>,
}

/// In the order of their places, so that a level is followed by all below it.
pub(super) struct Tracks(Vec<(Place, Track)>);

impl Tracks {
    /// The series of a metric that any of `selectors` may choose.
    pub(super) fn gather(
        asking: &mut Asking<'_>,
        host: &HostName,
        (metric, step): (&str, i64),
        selectors: &[Selector<'_>],
    ) -> Result<Self, QueryTooLarge> {
        let tops: HashSet<_> = selectors.iter().map(|selector| selector.path.first().map(String::as_str)).collect();
        let is_wanted = |place: &Place| tops.contains(&None) || tops.contains(&place.names().next());
        let asked = asking.times();
        let visible = asked.start + step / 2 - step + 1..asked.end + step / 2;
        let around = asked.start - step..asked.end + step;

        // Samples move from memory to the archive, so this order misses none.
        let recent: Vec<_> = asking.shared.tree.find(host).map_or(Vec::new(), |host| {
            let contents = host.read();
            let wanted = contents.series_of(metric).filter(|series| is_wanted(&series.key.place));
            wanted.filter_map(|series| Some((series.extent()?, series.excerpt(&visible)))).collect()
        });
        let archive = asking.shared.archive.as_ref();
        let archived = archive.map(|archive| archive.read(host, metric, &around, &mut asking.unreadable));

        let mut tracks = BTreeMap::new();
        let mut budget = Budget::of(asking.budget.limit);
        for (place, mut samples) in archived.into_iter().flatten().filter(|(place, _)| is_wanted(place)) {
            let extent = samples.iter().fold((i64::MAX, i64::MIN), |all, &(time, _)| join(all, (time, time)));
            samples.retain(|(time, _)| visible.contains(time));
            budget.spend(samples.len())?;
            tracks.insert(place, Track { extent, samples });
        }
        for (extent, series) in recent {
            let mut samples = series.samples(&visible);
            budget.spend(samples.len())?;
            let track = tracks.entry(series.key.place).or_insert(Track { extent, samples: Vec::new() });
            track.extent = join(track.extent, extent);
            if track.samples.is_empty() { track.samples = samples } else { track.samples.append(&mut samples) }
        }
        Ok(Self(tracks.into_iter().collect()))
    }

    /// The series at `path`, or else the topmost below it. Those without samples count only if none
    /// has any.
    pub(super) fn select(&self, path: &[String]) -> Vec<&Track> {
        let rest = &self.0[self.0.partition_point(|(place, _)| place.names().lt(path.iter().map(String::as_str)))..];
        let within = &rest[..rest.partition_point(|(place, _)| place.is_within(path))];
        let has_samples = within.iter().any(|(_, track)| !track.samples.is_empty());
        let mut chosen: Vec<_> = within.iter().filter(|(_, track)| !has_samples || !track.samples.is_empty()).collect();
        chosen.dedup_by(|(place, _), (above, _)| place.levels().starts_with(above.levels()));
        chosen.into_iter().map(|(_, track)| track).collect()
    }
}

pub(super) fn join(a: (i64, i64), b: (i64, i64)) -> (i64, i64) {
    (a.0.min(b.0), a.1.max(b.1))
}
