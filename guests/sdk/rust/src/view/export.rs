//! Connects a guest that implements [`Views`] to the exports `samples` and `messages`.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use std::cell::RefCell;
use std::marker::PhantomData;

use super::cache::{CacheBudget, CachedSeries, SeriesCache};
use super::changes::ChangeList;
use super::output::{NEXT_MESSAGE, PushedResults, ViewOutput, ViewSource};
use super::text::SeriesText;
use super::{View, ViewFields, Views};
use crate::bindings::messages::exports::ccrt::guest::messages;
use crate::bindings::samples::exports::ccrt::guest::samples;
use crate::export::{retire_series, with_guest, with_state_table};
use crate::{Field, Message, Number, Numbers, Outcome, Output};

/// The adapter through which the host calls a guest `G` that implements [`Views`], set up by `export!`. `N` is
/// [`WithNumbers`] or [`WithoutNumbers`].
pub struct ViewsExport<G, N>(PhantomData<(G, N)>);

/// The marker for a guest that implements [`Numbers`] too.
pub struct WithNumbers;

/// The marker for a guest that doesn't implement [`Numbers`].
pub struct WithoutNumbers;

/// One input row of a numeric series.
#[derive(Clone, Copy)]
pub struct NumericRow {
    /// The row's index in the batch.
    index: u32,
    id: u32,
    time: i64,
    bits: u64,
}

/// The handling of the rows whose plan is [`Decision::Numbers`](crate::Decision::Numbers).
pub trait NumbersSupport<G> {
    /// Passes `row` to [`Numbers::sample`] and adds the results to `batch`. Returns `None` if the series has another plan.
    /// `scratch` is an empty buffer.
    fn process(
        guest: &mut G,
        row: NumericRow,
        scratch: &mut Output,
        batch: &mut samples::Output,
    ) -> Option<Result<(), String>>;

    /// Drops the states of these series.
    fn retire(ids: &[u32]);
}

impl<G> NumbersSupport<G> for WithoutNumbers {
    #[inline]
    fn process(_: &mut G, _: NumericRow, _: &mut Output, _: &mut samples::Output) -> Option<Result<(), String>> {
        None
    }

    fn retire(_: &[u32]) {}
}

impl<G: Numbers> NumbersSupport<G> for WithNumbers {
    #[inline]
    fn process(
        guest: &mut G,
        row: NumericRow,
        scratch: &mut Output,
        batch: &mut samples::Output,
    ) -> Option<Result<(), String>> {
        let result = with_state_table(|states| {
            let series = states.get_mut(row.id)?;
            Some(scratch.process_row(guest, series, row.id, row.time, row.bits))
        })?;

        let length_before = batch.results.len();
        scratch.drain_rows(|id, time, bits| batch.push_record(row.index, id, time, bits));
        if batch.results.len() == length_before {
            batch.push_no_result(row.index);
        }
        Some(result)
    }

    fn retire(ids: &[u32]) {
        retire_series::<G, G::State>(ids);
    }
}

thread_local! {
    static CACHE: RefCell<(SeriesCache, CacheBudget)> = RefCell::default();
}

impl<G: Views, N: NumbersSupport<G>> samples::Guest for ViewsExport<G, N> {
    fn process(input: samples::Input) -> samples::Output {
        CACHE.with_borrow_mut(|(cache, budget)| {
            budget.may_grow = input.cache_may_grow;
            with_guest(|guest: &mut G| process_rows::<G, N>(guest, &input, cache, budget))
        })
    }

    fn retire(ids: Vec<u32>) {
        N::retire(&ids);
        CACHE.with_borrow_mut(|(cache, budget)| {
            for id in ids {
                cache.remove(id, budget);
            }
        });
    }
}

fn process_rows<G: Views, N: NumbersSupport<G>>(
    guest: &mut G,
    input: &samples::Input,
    cache: &mut SeriesCache,
    budget: &mut CacheBudget,
) -> samples::Output {
    let ids = input.ids.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
    let times = input.times.as_chunks().0.iter().map(|&bytes| i64::from_le_bytes(bytes));
    let values = input.values.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes));
    let mut messages = input.messages.iter();
    let mut scratch = Output::with_capacity(0);
    let mut batch = samples::Output::empty();

    cache.prefetch(ids.clone());
    for (index, ((id, time), bits)) in (0..).zip(ids.zip(times).zip(values)) {
        let row = NumericRow { index, id, time, bits };
        let result = if id == NEXT_MESSAGE {
            let Some(message) = messages.next() else { break };
            view_whole_message(guest, message, index, &mut batch).map(|_| ())
        } else if let Some(result) = N::process(guest, row, &mut scratch, &mut batch) {
            result
        } else if let Some(series) = cache.get_mut(id) {
            view_numeric_row(guest, series, true, row, budget, &mut batch)
        } else {
            view_row_of_unknown_series(guest, cache, row, budget, &mut batch)
        };
        if let Err(reason) = result {
            batch.failures.push(samples::RowFailure { row: index, reason });
        }
    }
    batch
}

/// Asks the host for the text of a row's series, keeps that if there is room, and passes the row to the guest.
#[cold]
fn view_row_of_unknown_series<G: Views>(
    guest: &mut G,
    cache: &mut SeriesCache,
    row: NumericRow,
    budget: &mut CacheBudget,
    batch: &mut samples::Output,
) -> Result<(), String> {
    match cache.insert(row.id, CachedSeries::describe(row.id)?, budget) {
        Ok(cached) => view_numeric_row(guest, cached, true, row, budget, batch),
        Err(mut uncached) => view_numeric_row(guest, &mut uncached, false, row, budget, batch),
    }
}

#[inline]
fn view_numeric_row<G: Views>(
    guest: &mut G,
    series: &mut CachedSeries,
    is_cached: bool,
    row: NumericRow,
    budget: &mut CacheBudget,
    batch: &mut samples::Output,
) -> Result<(), String> {
    let key = if series.has_value_key { "value" } else { series.text.last_field_key() };
    let fields = ViewFields::Number { key, number: Number::from_bits(series.value_type, row.bits) };
    let input = View { series: &series.text, changes: ChangeList::default(), fields, time: row.time };
    let derived = if is_cached { Some(&mut series.derived) } else { None };
    let source = if series.is_marked_as_dropped { None } else { Some(ViewSource { id: row.id, derived, budget }) };
    call_guest(guest, ViewOutput { batch, row: row.index, input: &input, source, pushed: PushedResults::Nothing })?;
    Ok(())
}

fn view_whole_message<G: Views>(
    guest: &mut G,
    message: &Message,
    row: u32,
    batch: &mut samples::Output,
) -> Result<PushedResults, String> {
    let field_keys = message.fields.iter().map(|field| field.key.as_str());
    let text = SeriesText::new(&message.name, &message.tags, &message.meta, field_keys);
    let fields = match &message.fields[..] {
        [Field { key, value }] if let Some(number) = value.number() => ViewFields::Number { key, number },
        fields => ViewFields::Other(fields),
    };
    let input = View { series: &text, changes: ChangeList::default(), fields, time: message.time };
    call_guest(guest, ViewOutput { batch, row, input: &input, source: None, pushed: PushedResults::Nothing })
}

/// Passes the input of `output` to the guest, and drops the message if the guest pushes nothing.
#[inline]
fn call_guest<G: Views>(guest: &mut G, mut output: ViewOutput) -> Result<PushedResults, String> {
    guest.view(View { changes: ChangeList::default(), ..*output.input }, &mut output)?;
    if output.pushed == PushedResults::Nothing {
        output.batch.push_no_result(output.row);
    }
    Ok(output.pushed)
}

impl<G: Views, N> messages::Guest for ViewsExport<G, N> {
    fn process(input: Vec<Message>) -> Vec<Outcome> {
        with_guest(|guest: &mut G| input.iter().map(|message| outcome_of(guest, message)).collect())
    }
}

/// Passes a whole message to the guest, and returns whole messages.
fn outcome_of<G: Views>(guest: &mut G, message: &Message) -> Outcome {
    let mut results = samples::Output::empty();
    match view_whole_message(guest, message, 0, &mut results) {
        Ok(PushedResults::OnlyInput) => Outcome::Keep,
        Ok(PushedResults::Nothing | PushedResults::Recorded) => Outcome::Replace(results.messages),
        Err(reason) => Outcome::Failed(reason),
    }
}
