//! Turns the messages that a guest pushes into the records of the interface `samples`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use super::cache::{CacheBudget, DerivedSeriesList};
use super::{View, ViewFields};
use crate::Message;
use crate::bindings::samples::exports::ccrt::guest::samples;

/// The id that stands for the next whole message, in the input and in the results.
pub(super) const NEXT_MESSAGE: u32 = u32::MAX;

/// The id of a record that stands for no result.
const NO_RESULT: u32 = u32::MAX - 1;

impl samples::Output {
    pub(super) fn empty() -> Self {
        Self { results: Vec::new(), messages: Vec::new(), failures: Vec::new() }
    }

    /// Adds a result of the input row `row`.
    #[inline]
    pub(super) fn push_record(&mut self, row: u32, id: u32, time: i64, bits: u64) {
        let words = [u64::from(id) << 32 | u64::from(row), time.cast_unsigned(), bits];
        self.results.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
    }

    /// Adds the record that drops the input row `row`.
    #[inline]
    pub(super) fn push_no_result(&mut self, row: u32) {
        self.push_record(row, NO_RESULT, 0, 0);
    }
}

/// The id of the current message's series, and the means to derive further series from it.
pub(super) struct ViewSource<'a> {
    pub(super) id: u32,
    /// `None` means that the series isn't in the cache, so that a derived id couldn't be remembered.
    pub(super) derived: Option<&'a mut DerivedSeriesList>,
    pub(super) budget: &'a mut CacheBudget,
}

/// The results that the current message has so far.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PushedResults {
    Nothing,
    /// Only the unchanged input has been pushed, which needs no record.
    OnlyInput,
    /// The results have their records.
    Recorded,
}

/// The destination for the messages that replace the current message. If none is pushed, that message is dropped.
pub struct ViewOutput<'a> {
    /// The output of the whole batch so far.
    pub(super) batch: &'a mut samples::Output,
    /// The index of the current message in the batch.
    pub(super) row: u32,
    /// The current message as it came.
    pub(super) input: &'a View<'a>,
    /// `None` means that all results go out whole, as they do if the current message came whole.
    pub(super) source: Option<ViewSource<'a>>,
    pub(super) pushed: PushedResults,
}

impl ViewOutput<'_> {
    /// Pushes the current message, or a changed copy of it.
    #[inline]
    pub fn push(&mut self, message: View) {
        if self.pushed == PushedResults::Nothing && self.is_input(&message) {
            self.pushed = PushedResults::OnlyInput;
            return;
        }
        self.start_recording();
        self.record(&message);
    }

    /// Pushes any message. Its text crosses the sandbox, which is many times slower than [`push`](Self::push).
    pub fn push_message(&mut self, message: Message) {
        self.start_recording();
        self.record_whole(message);
    }

    /// Returns `true` if `message` is the current message without a change.
    #[inline]
    fn is_input(&self, message: &View) -> bool {
        let has_same_fields = match (message.fields, self.input.fields) {
            (ViewFields::Number { key, number }, ViewFields::Number { key: input_key, number: input_number }) => {
                let value_type = input_number.value_type();
                // Comparing bits tells -0.0 from 0.0.
                number.value_type() == value_type
                    && number.to_bits(value_type) == input_number.to_bits(value_type)
                    && is_same_key(key, input_key)
            }
            (ViewFields::Other(_), _) => true,
            (ViewFields::Number { .. }, ViewFields::Other(_)) => false,
        };
        has_same_fields && message.changes.is_empty() && message.time == self.input.time
    }

    /// Gives the unchanged input its record if it was pushed, because further results follow.
    #[inline]
    fn start_recording(&mut self) {
        if self.pushed == PushedResults::OnlyInput {
            self.record(self.input);
        }
        self.pushed = PushedResults::Recorded;
    }

    fn record(&mut self, message: &View) {
        // The host names the field of a value that isn't finite only if it gets the whole message.
        if let ViewFields::Number { number, .. } = message.fields
            && number.to_f64().is_finite()
            && let Some(id) = self.series_id_of(message)
        {
            self.batch.push_record(self.row, id, message.time, number.to_bits(number.value_type()));
        } else {
            self.record_whole(message.to_message());
        }
    }

    fn record_whole(&mut self, message: Message) {
        self.batch.push_record(self.row, NEXT_MESSAGE, 0, 0);
        self.batch.messages.push(message);
    }

    /// Returns the id for the series of a numeric result, or `None` if it can't have one.
    #[inline]
    fn series_id_of(&mut self, message: &View) -> Option<u32> {
        let source = self.source.as_mut()?;
        let ViewFields::Number { key, number } = message.fields else { return None };
        let ViewFields::Number { key: input_key, number: input_number } = self.input.fields else { return None };

        // Only `with_value` changes the field, so a changed field is called `value`.
        let has_same_field = is_same_key(key, input_key) && number.value_type() == input_number.value_type();
        if has_same_field && message.changes.is_empty() {
            return Some(source.id);
        }
        let new_type = if has_same_field { None } else { Some(number.value_type()) };
        source.derived.as_mut()?.find_or_derive(source.id, &message.changes, new_type, source.budget)
    }
}

/// Compares two fields' keys, which are usually the very same string.
#[inline]
fn is_same_key(first: &str, second: &str) -> bool {
    std::ptr::eq(first, second) || first == second
}
