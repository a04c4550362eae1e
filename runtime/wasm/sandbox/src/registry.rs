//! The ids by which one instance of a guest refers to series, so that numbers can cross the sandbox without text.
//!
//! These ids are the instance's own, and differ from those of the host's series table. An id comes about in one of
//! three ways: the host sends the guest an *input* series, the guest *declares* a series, or the guest *derives* one by
//! editing another. An input or declared series is a *root*, and the series derived from it end together with it.
//!
//! An input may stand for a whole *group* of series that share a plan. It and the series derived from it then have only
//! the declared labels, and are turned into real series by applying their edits to a series of the group.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ccrt_message::{Number, Series, SeriesHandle, SeriesTable, ValueType};

use crate::bindings::types as wit;
use crate::convert::{GuestOutputImporter, ImportedSeries};
use crate::edits::GroupEdits;

/// The number of series that a guest may make, beyond the configuration key `limits.series`, for each input series that
/// it holds.
const OWN_SERIES_PER_INPUT: usize = 8;

/// A series counts once more against the limit whenever its text grows by this many bytes, so that the limit bounds
/// memory.
const BYTES_PER_SERIES: usize = 512;

pub(crate) const NO_SUCH_ID: &str = "the guest holds no such series id";

/// The way in which a series got its id. This decides whether the guest may release the id, and whether the series
/// counts against the guest's limit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GuestSeriesOrigin {
    Input,
    Declared,
    /// The series was declared, and the guest has released it during the current call.
    Released,
    Derived,
}

/// The series behind one of an instance's ids, with what the host needs to check and pass on the rows that the guest
/// returns under that id.
pub(crate) struct GuestSeriesEntry {
    pub(crate) handle: SeriesHandle,
    /// The edits that lead from the root to this series, if the root stands for a group.
    pub(crate) group_edits: Option<Box<GroupEdits>>,
    /// `true` if the guest has marked the series as dropped, so that its rows go to aggregators but not to sinks.
    pub(crate) is_dropped: bool,
    /// The type of the series' only field. `Text` stands for any series that isn't numeric.
    value_type: ValueType,
    origin: GuestSeriesOrigin,
    /// The id of the root that this series ends with. A root has its own id here.
    pub(crate) root: u32,
    /// The next id in the linked list that starts at `root` and holds all series derived from it. `None` ends the list.
    next: Option<u32>,
    /// The number of times that the guest has asked for the series' text, up to 255.
    descriptions: u8,
}

impl GuestSeriesEntry {
    /// Reads the `bits` of a row that the guest has returned as this series' type, and validates the number.
    #[inline]
    pub(crate) fn number_from(&self, bits: u64) -> Result<Number, &'static str> {
        let number = Number::from_bits(self.value_type, bits).ok_or("the series isn't numeric")?;
        if number.is_finite() { Ok(number) } else { Err("a value isn't finite") }
    }

    /// Returns the number of series that this one counts for against `limits.series`.
    fn weight(&self) -> usize {
        let edit_bytes = self.group_edits.as_ref().map_or(0, |edits| edits.bytes());
        1 + (self.handle.size() + edit_bytes) / BYTES_PER_SERIES
    }

    /// Returns an entry that isn't in a registry yet, and so has no valid `root`.
    fn new(handle: SeriesHandle, origin: GuestSeriesOrigin) -> Self {
        let value_type = handle.number_type().unwrap_or(ValueType::Text);
        Self { handle, group_edits: None, is_dropped: false, value_type, origin, root: 0, next: None, descriptions: 0 }
    }
}

/// The table of the ids by which one instance refers to series. The host looks up each id that the guest returns here.
/// The registry ends with its instance.
pub(crate) struct GuestSeriesRegistry {
    /// The series, indexed by id. `None` means that the id is in `free_ids`.
    entries: Vec<Option<GuestSeriesEntry>>,
    /// The lowest free id is used first, so that a guest's array by id needn't grow while it has free places.
    free_ids: BinaryHeap<Reverse<u32>>,
    /// The ids that the guest has released during the current call, whose results may still name them.
    released_ids: Vec<u32>,
    /// The number of input series among `entries`.
    input_count: usize,
    /// The total [weight](GuestSeriesEntry::weight) of the series that the guest has declared or derived.
    own_weight: usize,
    /// The value of the configuration key `limits.series`.
    series_limit: usize,
    pub(crate) importer: GuestOutputImporter,
}

impl GuestSeriesRegistry {
    pub(crate) fn new(series_limit: usize) -> Self {
        Self {
            entries: Vec::new(),
            free_ids: BinaryHeap::new(),
            released_ids: Vec::new(),
            input_count: 0,
            own_weight: 0,
            series_limit,
            importer: GuestOutputImporter::default(),
        }
    }

    /// Returns a new id for a series that the host is about to send to the guest.
    pub(crate) fn add_input(&mut self, handle: SeriesHandle) -> u32 {
        self.input_count += 1;
        self.insert(GuestSeriesEntry::new(handle, GuestSeriesOrigin::Input))
    }

    /// Returns a new id for a group of series that the host is about to send to the guest.
    pub(crate) fn add_input_group(&mut self, handle: SeriesHandle) -> u32 {
        self.input_count += 1;
        let entry = GuestSeriesEntry::new(handle, GuestSeriesOrigin::Input);
        self.insert(GuestSeriesEntry { group_edits: Some(Box::default()), ..entry })
    }

    /// Returns a new id for a series that the guest declares. The id lasts until the guest releases it.
    pub(crate) fn declare(&mut self, series: &wit::Series) -> Result<u32, String> {
        let imported = self.importer.import_series(series)?;
        self.add_own(imported, GuestSeriesOrigin::Declared, None)
    }

    /// Returns a new id for the series `parent_id` with `edits` applied. The id ends together with the parent's root.
    pub(crate) fn derive(&mut self, parent_id: u32, edits: &[wit::Edit]) -> Result<u32, String> {
        let parent = self.get(parent_id)?;
        let root_id = parent.root;
        let parent_series = parent.handle.series().into_owned();
        let group_edits = match &parent.group_edits {
            Some(parent_edits) => Some(Box::new(parent_edits.followed_by(edits)?)),
            None => None,
        };
        let imported = self.importer.apply_edits(&parent_series, edits)?;
        let id = self.add_own(imported, GuestSeriesOrigin::Derived, group_edits)?;

        // The new entry goes into the root's list, right after the root.
        if let Ok([Some(root), Some(derived)]) = self.entries.get_disjoint_mut([root_id as usize, id as usize]) {
            derived.root = root_id;
            derived.next = root.next.replace(id);
        }
        Ok(id)
    }

    /// Marks a declared id to be ended by [`remove_released`](Self::remove_released).
    pub(crate) fn release(&mut self, id: u32) -> Result<(), String> {
        let entry = self.get_mut(id)?;
        if entry.origin != GuestSeriesOrigin::Declared {
            return Err("only an id from `declare` can be released, and only once".into());
        }
        entry.origin = GuestSeriesOrigin::Released;
        self.released_ids.push(id);
        Ok(())
    }

    /// Ends the ids that the guest has released. The host calls this once it has read the results of a call.
    pub(crate) fn remove_released(&mut self) {
        while let Some(id) = self.released_ids.pop() {
            self.remove(id);
        }
    }

    /// Ends the id of a root, and the ids of all series derived from it.
    pub(crate) fn remove(&mut self, root_id: u32) {
        let mut next = Some(root_id);
        while let Some(id) = next {
            let Some(entry) = self.entries.get_mut(id as usize).and_then(Option::take) else { break };
            if entry.origin == GuestSeriesOrigin::Input {
                self.input_count -= 1;
            } else {
                self.own_weight -= entry.weight();
            }
            self.free_ids.push(Reverse(id));
            next = entry.next;
        }
    }

    /// Validates one row that the guest has returned. Returns the row's series, and its `bits` read as that series'
    /// type.
    #[inline]
    pub(crate) fn check_row(&mut self, id: u32, bits: u64) -> Result<(&mut GuestSeriesEntry, Number), &'static str> {
        let entry = self.get_mut(id)?;
        let number = entry.number_from(bits)?;
        Ok((entry, number))
    }

    /// Returns the entry for an id that the guest has returned, and the importer that applying its edits may need.
    #[inline]
    pub(crate) fn entry_and_importer(
        &mut self,
        id: u32,
    ) -> Result<(&mut GuestSeriesEntry, &mut GuestOutputImporter), &'static str> {
        let entry = self.entries.get_mut(id as usize).and_then(Option::as_mut).ok_or(NO_SUCH_ID)?;
        Ok((entry, &mut self.importer))
    }

    /// Returns the series behind `id`, for a guest that asks for its text.
    pub(crate) fn describe(&mut self, id: u32) -> Result<Cow<'_, Series>, &'static str> {
        let entry = self.get_mut(id)?;
        entry.descriptions = entry.descriptions.saturating_add(1);
        Ok(entry.handle.series())
    }

    /// Returns `true` if the guest has asked for the text of this series more than once, and so hasn't kept it.
    pub(crate) fn was_described_again(&self, id: u32) -> bool {
        self.get(id).is_ok_and(|entry| entry.descriptions > 1)
    }

    /// Loads the memory that rows with these ids will need into the CPU's cache. In this tight loop the cache misses
    /// overlap, whereas handling the rows would wait for each in turn.
    pub(crate) fn prefetch(&self, ids: impl Iterator<Item = u32>, table: &SeriesTable) {
        for id in ids {
            if let Ok(entry) = self.get(id) {
                table.prefetch(&entry.handle);
            }
        }
    }

    #[inline]
    fn get(&self, id: u32) -> Result<&GuestSeriesEntry, &'static str> {
        self.entries.get(id as usize).and_then(Option::as_ref).ok_or(NO_SUCH_ID)
    }

    #[inline]
    fn get_mut(&mut self, id: u32) -> Result<&mut GuestSeriesEntry, &'static str> {
        self.entries.get_mut(id as usize).and_then(Option::as_mut).ok_or(NO_SUCH_ID)
    }

    /// Adds a series that the guest has made, if it is numeric and within the guest's limit.
    fn add_own(
        &mut self,
        imported: ImportedSeries,
        origin: GuestSeriesOrigin,
        group_edits: Option<Box<GroupEdits>>,
    ) -> Result<u32, String> {
        let ImportedSeries { series, is_dropped } = imported;
        let entry =
            GuestSeriesEntry { group_edits, is_dropped, ..GuestSeriesEntry::new(SeriesHandle::new(series), origin) };
        if entry.value_type == ValueType::Text {
            return Err("only a series with one field that isn't text has an id".into());
        }

        let own_weight = self.own_weight + entry.weight();
        if own_weight > self.series_limit.saturating_add(OWN_SERIES_PER_INPUT * self.input_count) {
            return Err(format!("the guest has more than {} series of its own (limits.series)", self.series_limit));
        }
        self.own_weight = own_weight;
        Ok(self.insert(entry))
    }

    /// Adds an entry as its own root, and returns its id.
    fn insert(&mut self, entry: GuestSeriesEntry) -> u32 {
        let id = match self.free_ids.pop() {
            Some(Reverse(id)) => id,
            None => {
                self.entries.push(None);
                self.entries.len() as u32 - 1
            }
        };
        self.entries[id as usize] = Some(GuestSeriesEntry { root: id, ..entry });
        id
    }
}
