//! The ways of referring to a series of a series table.
//!
//! To *retire* a series is to evict it from the table, which frees its id for reuse.

use std::borrow::Cow;
use std::sync::Arc;

use crate::{Series, ValueType};

/// The number that stands for a series of one [`SeriesTable`](super::SeriesTable), so that batches and per-series state
/// needn't hold or hash the series' text. The table reuses an id after retiring it.
///
/// Series with a host name and series without one are numbered apart, and the lowest bit tells the two kinds apart. So
/// state that is kept only for the few series without a host name needs only a short array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SeriesId(u32);

impl SeriesId {
    /// An id that no table gives out.
    const INVALID: Self = Self(u32::MAX);

    pub(super) fn without_host(position: usize) -> Self {
        Self((position as u32) << 1)
    }

    pub(super) fn with_host(position: usize) -> Self {
        Self((position as u32) << 1 | 1)
    }

    /// Returns `true` if the series has the tag [`HOST_TAG`](crate::HOST_TAG).
    #[inline]
    pub fn has_host(self) -> bool {
        self.kind() == 1
    }

    /// Returns 1 for a series with a host name and 0 for one without, as an index into a pair of arrays.
    #[inline]
    pub(crate) fn kind(self) -> usize {
        (self.0 & 1) as usize
    }

    /// Returns the series' index in an array for its [`kind`](Self::kind).
    #[inline]
    pub(crate) fn position(self) -> usize {
        (self.0 >> 1) as usize
    }
}

/// An id that may be kept while the table retires series, because the table can tell whether it is still valid. The
/// default is valid in no table.
#[derive(Clone, Copy, Debug)]
pub struct WeakSeriesId {
    pub(super) id: SeriesId,
    /// The number of times that `id` had been retired when it stood for the series.
    pub(super) generation: u32,
}

impl Default for WeakSeriesId {
    fn default() -> Self {
        Self { id: SeriesId::INVALID, generation: 0 }
    }
}

/// A series together with its last known id, for code that keeps referring to a series that the table may retire.
///
/// [`SeriesTable::resolve`](super::SeriesTable::resolve) returns the current id.
/// A handle that a table has made shares its text with that table.
#[derive(Clone, Debug)]
pub struct SeriesHandle {
    /// The series, without its host name if that is in `host`.
    pub(super) series: Series,
    pub(super) host: Option<Arc<str>>,
    pub(super) last_id: WeakSeriesId,
}

impl SeriesHandle {
    /// Returns a handle that has no id yet.
    pub fn new(series: Series) -> Self {
        Self { series, host: None, last_id: WeakSeriesId::default() }
    }

    /// Returns a handle for the same series that has no id yet, and so may be used with another table.
    #[must_use]
    pub fn without_id(self) -> Self {
        Self { last_id: WeakSeriesId::default(), ..self }
    }

    /// Returns the handle's series, which may allocate.
    pub fn series(&self) -> Cow<'_, Series> {
        match &self.host {
            Some(host) => Cow::Owned(self.series.with_host(host)),
            None => Cow::Borrowed(&self.series),
        }
    }

    /// Returns the [size](Series::size) of the handle's series.
    pub fn size(&self) -> usize {
        self.series.size() + self.host.as_deref().map_or(0, Series::host_tag_size)
    }

    /// Returns the [type](Series::number_type) of the handle's series, if that is numeric.
    pub fn number_type(&self) -> Option<ValueType> {
        self.series.number_type()
    }
}
