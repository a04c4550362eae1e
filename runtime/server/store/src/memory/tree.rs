//! All hosts, each behind a lock of its own.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use super::{Contents, HostName};

#[derive(Default)]
struct Totals {
    bytes: AtomicUsize,
    series: AtomicUsize,
}

pub(crate) struct Host {
    pub(crate) name: HostName,
    contents: RwLock<Contents>,
    totals: Arc<Totals>,
}

impl Host {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Contents> {
        self.contents.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.read().series().is_empty()
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Contents) -> T) -> T {
        let mut contents = self.contents.write().unwrap_or_else(PoisonError::into_inner);
        let bytes = contents.bytes();
        let series = contents.series().len();
        let result = change(&mut contents);
        // Adding a difference that has wrapped subtracts.
        self.totals.bytes.fetch_add(contents.bytes().wrapping_sub(bytes), Relaxed);
        self.totals.series.fetch_add(contents.series().len().wrapping_sub(series), Relaxed);
        result
    }
}

#[derive(Default)]
pub(crate) struct Tree {
    hosts: RwLock<BTreeMap<HostName, Arc<Host>>>,
    totals: Arc<Totals>,
}

impl Tree {
    pub(crate) fn bytes(&self) -> usize {
        self.totals.bytes.load(Relaxed)
    }

    pub(crate) fn series(&self) -> usize {
        self.totals.series.load(Relaxed)
    }

    /// In the order of their names. Some may be empty.
    pub(crate) fn hosts(&self) -> Vec<Arc<Host>> {
        self.hosts.read().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }

    pub(crate) fn find(&self, name: &HostName) -> Option<Arc<Host>> {
        self.hosts.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned()
    }

    pub(crate) fn find_or_add(&self, name: &HostName) -> Arc<Host> {
        self.find(name).unwrap_or_else(|| {
            let new = || Host { name: name.clone(), contents: Contents::new(name).into(), totals: self.totals.clone() };
            let mut hosts = self.hosts.write().unwrap_or_else(PoisonError::into_inner);
            hosts.entry(name.clone()).or_insert_with(|| new().into()).clone()
        })
    }

    /// Forgets the hosts that have no series and no snapshot, and that nobody is about to write to.
    pub(crate) fn prune(&self) {
        let mut hosts = self.hosts.write().unwrap_or_else(PoisonError::into_inner);
        hosts.retain(|_, host| Arc::strong_count(host) > 1 || !host.is_empty() || host.read().is_unsaved);
    }
}
