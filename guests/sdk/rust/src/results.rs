//! The results of aggregators and collectors, and the series that they declare for them.

use crate::bindings::ccrt::guest::{registry, types};
use crate::{Message, Number, Series, Target};

/// The destination for the results of one interval or round.
#[derive(Debug)]
pub struct Results {
    /// The messages and samples that have been added.
    pub(crate) all: types::Results,
    /// Whether the guest has called [`mark_baseline`](Self::mark_baseline).
    pub(crate) baseline: bool,
    time: i64,
}

/// A series that the host knows already, so that its samples cost nanoseconds rather than
/// microseconds. Keep it from round to round; the host forgets it when it is dropped.
#[derive(Debug)]
pub struct Declared(Target);

impl Declared {
    /// Declares a series with one field that isn't text.
    pub fn new(series: &Series) -> Result<Self, String> {
        let value_type = series.number_type().ok_or("only a numeric series can be declared")?;
        Ok(Self(Target { id: registry::declare(series)?, value_type }))
    }
}

impl Drop for Declared {
    fn drop(&mut self) {
        // Releasing fails only for an id that this guest didn't declare.
        let _ = registry::release(self.0.id);
    }
}

impl Results {
    pub(crate) fn new(time: i64) -> Self {
        Self {
            all: types::Results { rows: types::Columns::with_capacity(0), messages: Vec::new() },
            baseline: false,
            time,
        }
    }

    /// Returns the time of this round, or the start of this interval, in nanoseconds since 1970.
    pub fn time(&self) -> i64 {
        self.time
    }

    /// Adds a message.
    pub fn push(&mut self, message: Message) {
        self.all.messages.push(message);
    }

    /// Adds a sample at [`time`](Self::time), converted to the series' type.
    #[inline]
    pub fn sample(&mut self, series: &Declared, value: impl Into<Number>) {
        self.all.rows.push(series.0, self.time, value.into());
    }

    /// Says that a collector's rates are missing because there is no earlier round.
    /// `runtime run --once` then asks again after a moment.
    pub fn mark_baseline(&mut self) {
        self.baseline = true;
    }
}
