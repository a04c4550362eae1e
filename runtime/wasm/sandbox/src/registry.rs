//! The series ids that one instance holds.

use ccrt_message::{Number, Series, SeriesHandle, SeriesTable, ValueType};

use crate::bindings::{registry, types as wit};
use crate::convert::{Importer, Made, series_to_wit};
use crate::host::HostState;

/// How many series a guest may derive for each one that it is sent, beyond its limit.
const PER_INPUT: usize = 8;

/// A long series counts once more for each of these.
const BYTES_PER_SERIES: usize = 512;

const NO_SUCH_ID: &str = "the guest holds no such series id";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Input,
    Declared,
    Derived,
}

pub(crate) struct Entry {
    pub(crate) handle: SeriesHandle,
    pub(crate) dropped: bool,
    /// Text stands for any series that isn't numeric.
    value_type: ValueType,
    origin: Origin,
    /// The input or declared series that this one ends with.
    root: u32,
    /// Chains all that end with one root.
    next: Option<u32>,
}

pub(crate) struct Registry {
    entries: Vec<Option<Entry>>,
    free: Vec<u32>,
    released: Vec<u32>,
    inputs: usize,
    made: usize,
    limit: usize,
    pub(crate) importer: Importer,
}

fn weight(series: &Series) -> usize {
    1 + series.size() / BYTES_PER_SERIES
}

impl Registry {
    pub(crate) fn new(limit: usize) -> Self {
        let importer = Importer::default();
        Self { entries: Vec::new(), free: Vec::new(), released: Vec::new(), inputs: 0, made: 0, limit, importer }
    }

    /// An id for a series that the host sends.
    pub(crate) fn add_input(&mut self, handle: SeriesHandle) -> u32 {
        self.inputs += 1;
        self.insert(handle, Origin::Input, false)
    }

    /// Ends an input or declared id, and those derived from it.
    pub(crate) fn remove(&mut self, root: u32) {
        let mut next = Some(root);
        while let Some((id, entry)) = next.and_then(|id| Some((id, self.entries.get_mut(id as usize)?.take()?))) {
            match entry.origin {
                Origin::Input => self.inputs -= 1,
                _ => self.made -= weight(entry.handle.series()),
            }
            self.free.push(id);
            next = entry.next;
        }
    }

    /// Ends the ids that the guest has released. Until now, its results could still name them.
    pub(crate) fn settle(&mut self) {
        while let Some(id) = self.released.pop() {
            self.remove(id);
        }
    }

    /// Checks one row that the guest returned.
    #[inline]
    pub(crate) fn row(&mut self, id: u32, bits: u64) -> Result<(&mut Entry, Number), &'static str> {
        let entry = self.entries.get_mut(id as usize).and_then(Option::as_mut).ok_or(NO_SUCH_ID)?;
        let number = Number::from_bits(entry.value_type, bits).ok_or("the series isn't numeric")?;
        if number.is_finite() { Ok((entry, number)) } else { Err("a value isn't finite") }
    }

    /// Lets the cache misses for these rows overlap, rather than wait for each in turn.
    pub(crate) fn prefetch(&self, ids: &[u32], table: &SeriesTable) {
        for entry in ids.iter().filter_map(|&id| self.get(id).ok()) {
            table.prefetch(&entry.handle);
        }
    }

    fn get(&self, id: u32) -> Result<&Entry, &'static str> {
        self.entries.get(id as usize).and_then(Option::as_ref).ok_or(NO_SUCH_ID)
    }

    fn insert(&mut self, handle: SeriesHandle, origin: Origin, dropped: bool) -> u32 {
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        let value_type = handle.series().number_type().unwrap_or(ValueType::Text);
        self.entries[id as usize] = Some(Entry { handle, dropped, value_type, origin, root: id, next: None });
        id
    }

    fn add_made(&mut self, Made { made, dropped }: Made<Series>, origin: Origin) -> Result<u32, String> {
        if made.number_type().is_none() {
            return Err("only a series with one field that isn't text has an id".into());
        }
        if self.made + weight(&made) > self.limit.saturating_add(PER_INPUT * self.inputs) {
            return Err(format!("the guest has more than {} series of its own (limits.series)", self.limit));
        }
        self.made += weight(&made);
        Ok(self.insert(SeriesHandle::new(made), origin, dropped))
    }

    fn derive(&mut self, parent: u32, edits: &[wit::Edit]) -> Result<u32, String> {
        let parent = self.get(parent)?;
        let root = parent.root;
        let series = parent.handle.series().clone();
        let edited = self.importer.edited(&series, edits)?;
        let id = self.add_made(edited, Origin::Derived)?;
        if let Ok([Some(first), Some(entry)]) = self.entries.get_disjoint_mut([root as usize, id as usize]) {
            entry.root = root;
            entry.next = first.next.replace(id);
        }
        Ok(id)
    }
}

impl registry::Host for HostState {
    fn declare(&mut self, series: wit::Series) -> Result<u32, String> {
        let series = self.registry.importer.series(&series)?;
        self.registry.add_made(series, Origin::Declared)
    }

    fn derive(&mut self, parent: u32, edits: Vec<wit::Edit>) -> Result<u32, String> {
        self.registry.derive(parent, &edits)
    }

    fn release(&mut self, id: u32) -> Result<(), String> {
        let entry = self.registry.entries.get_mut(id as usize).and_then(Option::as_mut).ok_or(NO_SUCH_ID)?;
        if entry.origin != Origin::Declared {
            return Err("only an id from `declare` can be released, and only once".into());
        }
        entry.origin = Origin::Derived;
        self.registry.released.push(id);
        Ok(())
    }

    fn describe(&mut self, id: u32) -> Result<wit::Series, String> {
        Ok(series_to_wit(self.registry.get(id)?.handle.series()))
    }
}
