//! Gives the table `jobs` whenever it changes.

use std::path::Path;
use std::time::Instant;

use ccrt_system::Hwthread;
use ccrt_table_file::TableRows;

use crate::finder::LocalJobFinder;
use crate::table::make_table;

/// The source of the table `jobs`.
#[derive(Debug)]
pub struct LocalJobReader {
    finder: LocalJobFinder,
    /// The table that was returned last.
    table: Option<TableRows>,
}

impl LocalJobReader {
    /// Returns a reader for the node whose `/sys`, `/proc` and `/etc` are below `root`.
    ///
    /// `topology` is the result of [`ccrt_system::Host::hwthreads`].
    pub fn new(root: &Path, topology: impl AsRef<[Hwthread]>) -> LocalJobReader {
        Self { finder: LocalJobFinder::new(root, topology), table: None }
    }

    /// Returns the table at the first call, and whenever it differs from the one before.
    ///
    /// When a job begins, this may wait 50 ms for the user's name or the list of GPUs, and 200 ms for a process that hangs.
    pub fn refresh(&mut self) -> Option<TableRows> {
        self.refresh_at(Instant::now())
    }

    /// Works like [`Self::refresh`], with `now` as the time.
    pub fn refresh_at(&mut self, now: Instant) -> Option<TableRows> {
        if !self.finder.refresh(now) && self.table.is_some() {
            return None;
        }
        let table = make_table(self.finder.jobs(), self.finder.topology(), self.finder.reserved_hwthreads());
        if self.table.as_ref() == Some(&table) {
            return None;
        }
        self.table = Some(table.clone());
        Some(table)
    }
}
