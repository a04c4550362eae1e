//! The results of aggregators and collectors, and the series that they declare for them.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A round is one call of a collector.

use crate::bindings::ccrt::guest::{registry, types};
use crate::{Message, Number, Series, Target};

/// The buffer to which an aggregator adds its messages and samples for one interval, a collector for one round, or a
/// processor for one call of its [`Timer`](crate::Timer). The host receives them when the call returns.
#[derive(Debug)]
pub struct Results {
    /// The messages and samples that have been added.
    pub(crate) all: types::Results,
    /// Whether the guest has called [`mark_baseline`](Self::mark_baseline).
    pub(crate) baseline: bool,
    time: i64,
}

/// A handle for an output series whose name and tags the guest has registered with the host. With it,
/// [`Results::sample`] sends only a value, which costs nanoseconds where a message costs microseconds. Keep the handle
/// from round to round, since dropping it makes the host forget the series.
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

    /// Returns the time of this round or tick, or the start of this interval, in nanoseconds since 1970.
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

    /// Adds a sample with another time, in nanoseconds since 1970.
    #[inline]
    pub fn sample_at(&mut self, series: &Declared, value: impl Into<Number>, time: i64) {
        self.all.rows.push(series.0, time, value.into());
    }

    /// Adds a sample of a processor's own target, with this time. A target is valid only while the SDK keeps the state
    /// of the series that it was derived from, since its id then goes to another series.
    #[inline]
    pub fn push_to(&mut self, target: Target, value: impl Into<Number>, time: i64) {
        self.all.rows.push(target, time, value.into());
    }

    /// Says that a collector's rates are missing because there is no earlier round.
    /// `runtime run --once` then asks again after a moment.
    pub fn mark_baseline(&mut self) {
        self.baseline = true;
    }
}
