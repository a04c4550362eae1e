//! All hosts in memory, each behind a lock of its own.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use super::host::HostSeries;
use super::names::HostName;

/// The total memory and number of series of all hosts, which the store compares with its limits.
///
/// Each change of a host updates them, so that reading them takes no lock.
#[derive(Default)]
struct TreeTotals {
    memory_bytes: AtomicUsize,
    series_count: AtomicUsize,
}

/// One host in memory: its name, and its series behind a lock.
pub(crate) struct StoredHost {
    pub(crate) name: HostName,
    series: RwLock<HostSeries>,
    /// The totals of the tree that the host belongs to.
    totals: Arc<TreeTotals>,
}

impl StoredHost {
    /// Locks the host's series for reading.
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, HostSeries> {
        self.series.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns true if the host has no series.
    pub(crate) fn is_empty(&self) -> bool {
        self.read().series().is_empty()
    }

    /// Calls `change` with the host's series locked for writing, and then updates the tree's totals.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut HostSeries) -> T) -> T {
        let mut host_series = self.series.write().unwrap_or_else(PoisonError::into_inner);
        let bytes_before = host_series.memory_bytes();
        let count_before = host_series.series().len();

        let result = change(&mut host_series);

        // A decrease wraps around to a large number, and adding that number subtracts.
        self.totals.memory_bytes.fetch_add(host_series.memory_bytes().wrapping_sub(bytes_before), Relaxed);
        self.totals.series_count.fetch_add(host_series.series().len().wrapping_sub(count_before), Relaxed);
        result
    }
}

/// The hosts of all clusters, with every sample that is in memory. All threads of a store share one tree.
#[derive(Default)]
pub(crate) struct HostTree {
    hosts: RwLock<BTreeMap<HostName, Arc<StoredHost>>>,
    totals: Arc<TreeTotals>,
}

impl HostTree {
    /// Returns the memory that counts towards the configuration key `memory-cap`.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.totals.memory_bytes.load(Relaxed)
    }

    /// Returns the number of series of all hosts.
    pub(crate) fn series_count(&self) -> usize {
        self.totals.series_count.load(Relaxed)
    }

    /// Returns all hosts, sorted by cluster and then by name. Some may have no series.
    pub(crate) fn hosts(&self) -> Vec<Arc<StoredHost>> {
        let hosts = self.hosts.read().unwrap_or_else(PoisonError::into_inner);
        hosts.values().cloned().collect()
    }

    pub(crate) fn find(&self, name: &HostName) -> Option<Arc<StoredHost>> {
        let hosts = self.hosts.read().unwrap_or_else(PoisonError::into_inner);
        hosts.get(name).cloned()
    }

    /// Returns the host `name`, which is added without series if it is new.
    pub(crate) fn find_or_add(&self, name: &HostName) -> Arc<StoredHost> {
        if let Some(host) = self.find(name) {
            return host;
        }
        // Another thread may have added the host between the two locks.
        let mut hosts = self.hosts.write().unwrap_or_else(PoisonError::into_inner);
        let host = hosts.entry(name.clone()).or_insert_with(|| {
            let series = RwLock::new(HostSeries::new(name));
            Arc::new(StoredHost { name: name.clone(), series, totals: self.totals.clone() })
        });
        host.clone()
    }

    /// Removes the hosts that have no series.
    ///
    /// A host stays if a checkpoint has yet to delete its snapshot, or if someone holds the host and
    /// may be about to write to it.
    pub(crate) fn remove_empty_hosts(&self) {
        let mut hosts = self.hosts.write().unwrap_or_else(PoisonError::into_inner);
        hosts.retain(|_, host| Arc::strong_count(host) > 1 || !host.is_empty() || host.read().is_unsaved);
    }
}
