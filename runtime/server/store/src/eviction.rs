//! Takes old samples out of memory, once the archive has them.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::memory::{ALL_TIME, Host, HostName, Place, Series};
use crate::store::Shared;

/// Each host has a row group, and a Parquet file has at most 32,767.
const HOSTS_PER_FILE: usize = 30_000;

/// The levels of a host below which samples leave.
type Paths<'a> = Vec<&'a [String]>;

/// Evicts the samples before `cutoff`, where `paths_of` says. Returns the number of buffers.
pub(crate) fn evict<'a>(shared: &Shared, cutoff: i64, paths_of: impl Fn(&HostName) -> Paths<'a>) -> io::Result<usize> {
    let is_due = |series: &Series, paths: &Paths<'_>| {
        series.extent().is_some_and(|(first, _)| first < cutoff) && is_chosen(&series.key.place, paths)
    };
    let mut hosts: Vec<_> = shared.tree.hosts().into_iter().map(|host| (paths_of(&host.name), host)).collect();
    hosts.retain(|(paths, host)| !paths.is_empty() && host.read().series().iter().any(|series| is_due(series, paths)));
    let copy = |host: &Host, paths: &Paths<'_>| {
        host.change(|contents| {
            contents.watch_writes();
            let due = contents.series().iter().filter(|series| is_due(series, paths));
            due.map(|series| series.excerpt(&(ALL_TIME.start..cutoff))).collect()
        })
    };
    let clusters = hosts.chunk_by(|(_, a), (_, b)| a.name.cluster() == b.name.cluster());
    let mut buffers = 0;
    for hosts in clusters.flat_map(|cluster| cluster.chunks(HOSTS_PER_FILE)) {
        match &shared.archive {
            Some(archive) => {
                let copies = hosts.iter().map(|(paths, host)| (&host.name, copy(host, paths)));
                shared.counters.archived.fetch_add(archive.add(hosts[0].1.name.cluster(), cutoff, copies)?, Relaxed);
            }
            None => hosts.iter().for_each(|(_, host)| host.change(|contents| contents.watch_writes())),
        }
        for (paths, host) in hosts {
            buffers += host.change(|contents| contents.remove_before(cutoff, |place| is_chosen(place, paths)));
        }
    }
    Ok(buffers)
}

fn is_chosen(place: &Place, paths: &Paths<'_>) -> bool {
    paths.iter().any(|path| place.is_within(path))
}
