//! Remembers each series' plan, and lets series share plans.
//!
//! A *guest* is a running WebAssembly module, and a *plan* is its decision for all messages of a series. An *instance*
//! is one run of a guest, which a fault such as a trap ends, and a *generation* is the number that identifies it.
//!
//! If the guest has declared which labels its plans depend on, then the series that agree in their name, their fields
//! and those labels form a *group* with one plan. If the host name isn't among those labels, a series takes the plan of
//! its *template*, which is the same series without a host name, and so its text is never read.

use std::collections::HashMap;

use ccrt_capabilities::{TableChanges, TableReadKey, TableReaders};
use ccrt_message::{HOST_TAG, Series, SeriesId, SeriesMap, SeriesTable};

use super::edited::EditedSeriesCache;
use super::rewrite::SeriesRewrite;
use crate::bindings::shared_plans::Dependencies;

/// The place of a plan in a [`PlanTable`]. The default is the place of the plan that stays `Unknown` for ever.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct PlanIndex(u32);

/// A processor's decision for all messages of a series, which the host remembers so that it needn't ask about each
/// message. Every plan but `Numbers` survives a restart of the guest.
#[derive(Default)]
pub(super) enum SeriesPlan {
    /// The guest hasn't been asked yet, or had a fault when it was asked.
    #[default]
    Unknown,
    /// The plan is on the list of those to ask about. This mark lasts only while that list is being made.
    Listed,
    /// The plan has read a row of a table that has changed since. Each of its series gets a new one with its next message.
    Outdated,
    /// The messages pass unchanged.
    Keep,
    /// The messages are dropped.
    Drop,
    /// The host changes the series or scales the value by itself.
    Rewrite(Box<SeriesRewrite>),
    /// The samples go to the guest, under an id that only the instance of `generation` knows.
    Numbers { guest_id: u32, generation: u32 },
    /// The messages go to the guest.
    Messages,
    /// The guest has given no valid plan, so the configuration key `on_error` applies to every message.
    Failed,
}

/// A plan, with the bookkeeping for sharing it.
#[derive(Default)]
struct PlanTableEntry {
    plan: SeriesPlan,
    /// The number of series and templates that have this plan.
    users: u32,
    /// The series that stands for the plan's group, with only the declared labels. `None` means that the plan belongs
    /// to one series.
    group: Option<Series>,
}

/// The plans of one processor, by series.
pub(super) struct PlanTable {
    /// The labels that plans depend on. `None` means that no plan is shared.
    dependencies: Option<Dependencies>,
    /// `true` if plans are shared, and don't depend on the host name.
    ignores_host: bool,
    index_of_series: SeriesMap<PlanIndex>,
    index_of_group: HashMap<Series, PlanIndex>,
    entries: Vec<PlanTableEntry>,
    free_indices: Vec<PlanIndex>,
    /// The results of shared plans' edits. They are valid only as long as a series keeps its plan.
    edited: EditedSeriesCache,
    table_readers: TableReaders<PlanIndex>,
}

impl PlanTable {
    pub(super) fn new(dependencies: Option<Dependencies>) -> Self {
        let ignores_host =
            dependencies.as_ref().is_some_and(|declared| !declared.tags.iter().any(|key| key == HOST_TAG));
        Self {
            dependencies,
            ignores_host,
            index_of_series: SeriesMap::default(),
            index_of_group: HashMap::new(),
            // This is the entry of the default index.
            entries: vec![PlanTableEntry::default()],
            free_indices: Vec::new(),
            edited: EditedSeriesCache::new(ignores_host),
            table_readers: TableReaders::default(),
        }
    }

    pub(super) fn dependencies(&self) -> Option<&Dependencies> {
        self.dependencies.as_ref()
    }

    #[inline]
    fn index_of(&self, series: SeriesId) -> PlanIndex {
        self.index_of_series.get(series).copied().unwrap_or_default()
    }

    /// Returns the plan of `series`.
    #[inline]
    pub(super) fn get(&self, series: SeriesId) -> &SeriesPlan {
        &self.entries[self.index_of(series).0 as usize].plan
    }

    /// Returns the plan of `series`, and the cache that carrying it out may need.
    #[inline]
    pub(super) fn get_with_cache(&mut self, series: SeriesId) -> (&mut SeriesPlan, &mut EditedSeriesCache) {
        let index = self.index_of(series);
        (&mut self.entries[index.0 as usize].plan, &mut self.edited)
    }

    /// Returns the plan at an index that [`assign`](Self::assign) has returned.
    pub(super) fn at_mut(&mut self, index: PlanIndex) -> &mut SeriesPlan {
        &mut self.entries[index.0 as usize].plan
    }

    /// Returns the series that stands for the group of the plan at `index`, or `None` if the plan isn't shared.
    pub(super) fn group_at(&self, index: PlanIndex) -> Option<&Series> {
        self.entries[index.0 as usize].group.as_ref()
    }

    /// Makes sure that `series` has a plan that is valid for the instance of `generation`, and returns its index. A plan
    /// that this makes is `Unknown`.
    #[inline]
    pub(super) fn assign(&mut self, series: SeriesId, generation: u32, table: &SeriesTable) -> PlanIndex {
        let index = self.index_of(series);
        if self.is_valid(index, generation) { index } else { self.reassign(series, generation, table) }
    }

    /// Notes the rows of tables that the plan at `index` depends on.
    pub(super) fn record_reads(&mut self, index: PlanIndex, reads: Vec<TableReadKey>) {
        self.table_readers.insert(index, reads);
    }

    /// Ends the plans that depend on a row in `changes`. Returns the ids that they held in the instance of
    /// `current_generation`.
    pub(super) fn mark_outdated(&mut self, changes: &TableChanges, current_generation: u32) -> Vec<u32> {
        let mut guest_ids = Vec::new();
        for index in self.table_readers.take_outdated(changes) {
            let ended = std::mem::replace(self.at_mut(index), SeriesPlan::Outdated);
            if let SeriesPlan::Numbers { guest_id, generation } = ended
                && generation == current_generation
            {
                guest_ids.push(guest_id);
            }
        }
        guest_ids
    }

    /// Forgets the plan of `series`. Returns the plan if no other series has it.
    pub(super) fn remove(&mut self, series: SeriesId) -> Option<SeriesPlan> {
        let index = self.index_of_series.take(series);
        if index == PlanIndex::default() {
            return None;
        }
        self.edited.forget(series);
        let entry = &mut self.entries[index.0 as usize];
        entry.users -= 1;
        if entry.users > 0 {
            return None;
        }

        let PlanTableEntry { plan, group, .. } = std::mem::take(entry);
        // After a restart or a change of a table, the group may have a newer plan already.
        if let Some(group) = group
            && self.index_of_group.get(&group) == Some(&index)
        {
            self.index_of_group.remove(&group);
        }
        self.table_readers.remove(&index);
        self.free_indices.push(index);
        Some(plan)
    }

    #[inline]
    fn is_valid(&self, index: PlanIndex, current_generation: u32) -> bool {
        match self.entries[index.0 as usize].plan {
            SeriesPlan::Numbers { generation, .. } => generation == current_generation,
            SeriesPlan::Outdated => false,
            _ => index != PlanIndex::default(),
        }
    }

    /// Gives `series` the plan of its group, or a new plan, in place of any that it has.
    fn reassign(&mut self, series: SeriesId, generation: u32, table: &SeriesTable) -> PlanIndex {
        // A plan that this ends is outdated or belongs to an instance that has ended, so no guest needs to be told.
        self.remove(series);
        let index = if self.ignores_host && series.has_host() {
            self.assign(table.template(series), generation, table)
        } else {
            self.find_or_add_plan(series, generation, table)
        };
        self.entries[index.0 as usize].users += 1;
        *self.index_of_series.entry(series) = index;
        index
    }

    fn find_or_add_plan(&mut self, series: SeriesId, generation: u32, table: &SeriesTable) -> PlanIndex {
        let Some(Dependencies { tags, meta, .. }) = &self.dependencies else { return self.add_plan(None) };
        let group = table.get(series).with_only_labels(|key| is_among(key, tags), |key| is_among(key, meta));
        if let Some(&index) = self.index_of_group.get(&group)
            && self.is_valid(index, generation)
        {
            return index;
        }
        let index = self.add_plan(Some(group.clone()));
        self.index_of_group.insert(group, index);
        index
    }

    fn add_plan(&mut self, group: Option<Series>) -> PlanIndex {
        let index = match self.free_indices.pop() {
            Some(index) => index,
            None => {
                self.entries.push(PlanTableEntry::default());
                PlanIndex(self.entries.len() as u32 - 1)
            }
        };
        self.entries[index.0 as usize].group = group;
        index
    }
}

fn is_among(key: &str, keys: &[String]) -> bool {
    keys.iter().any(|other| other == key)
}
