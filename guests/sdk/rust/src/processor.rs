//! The traits for the three tiers of a processor, and their connection to the exports.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A processor is a guest that changes
//! or drops messages. A tier is a way of doing so: by a plan (a decision that is made once for a whole series), sample
//! by sample, or message by message.

use std::ops::Deref;

use crate::bindings::ccrt::guest::{registry, types, types::Columns};
use crate::bindings::messages::exports::ccrt::guest::messages;
use crate::bindings::numbers::exports::ccrt::guest::numbers;
use crate::bindings::plan::exports::ccrt::guest::plan;
use crate::export::{Export, SeriesStateTable, TypedSeriesState, retire_series, with_guest, with_states};
use crate::shared_plan::may_ask_for_numbers;
use crate::{Edit, Guest, Message, Number, Outcome, Sample, Scale, Series, ValueType};

/// The trait for a processor that decides once per series what happens to its messages. The host then keeps, drops or
/// rewrites those messages without calling the guest again, which makes this the fastest tier.
pub trait Plan: Guest {
    /// The data that [`Numbers::sample`] needs about a series. Use `()` without that tier.
    type State: 'static;

    /// Decides what becomes of the messages of a series. The answer must depend only on the
    /// series, the configuration and the [`tables`](crate::tables) that this call reads.
    fn plan(&mut self, series: &Candidate) -> Decision<Self::State>;
}

/// The trait for a processor that computes with values, such as a rate. It gets each sample of the series for which
/// [`Plan::plan`] has returned [`Decision::Numbers`].
pub trait Numbers: Plan {
    /// Pushes any number of samples in this one's place. On an error, nothing that was pushed counts and the
    /// configuration key `on_error` decides what happens to the sample.
    fn sample(&mut self, state: &mut Self::State, sample: Sample, output: &mut Output) -> Result<(), String>;
}

/// The trait for a processor that gets each message whole, with its name, tags and fields. All that text crosses the
/// sandbox with each message, so [`Views`](crate::Views) is many times faster.
pub trait Messages: Guest {
    /// Says what becomes of one message.
    fn message(&mut self, message: Message) -> Outcome;
}

/// A processor's answer from [`Plan::plan`], which tells the host what to do with every message of one series.
#[derive(Debug)]
pub enum Decision<S = ()> {
    /// The messages go on unchanged.
    Keep,
    /// The messages are dropped.
    Drop,
    /// The messages go on with these edits, and with their value scaled if there is a factor.
    Rewrite(Vec<Edit>, Option<Scale>),
    /// The messages go to [`Numbers::sample`], with this state. The series must be numeric.
    Numbers(S),
    /// The messages go to [`Views::view`](crate::Views::view) or [`Messages::message`].
    Messages,
    /// There is no plan, for this reason. The configuration key `on_error` decides what happens to the messages.
    Failed(String),
}

/// A series for which the host asks [`Plan::plan`] for a decision. The guest can inspect it, and derive output series
/// from it. It derefs to [`Series`].
#[derive(Debug)]
pub struct Candidate {
    pub(crate) id: u32,
    pub(crate) series: Series,
}

impl Deref for Candidate {
    type Target = Series;

    fn deref(&self) -> &Series {
        &self.series
    }
}

impl Candidate {
    /// Returns a target for this series with `edits`. Keep the target in the series' state.
    pub fn derive(&self, edits: &[Edit]) -> Result<Target, String> {
        let value_type = self.number_type().ok_or("only a numeric series has targets")?;
        Target { id: self.id, value_type }.derive(edits)
    }
}

/// A handle for an output series, which a processor passes to [`Output::push`] to say where a sample goes. The handle
/// is valid as long as the guest has the state of the input series from which the handle was derived.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub(crate) id: u32,
    pub(crate) value_type: ValueType,
}

impl Target {
    /// Returns a target for this series with `edits`. That costs a call to the host, so keep the result.
    pub fn derive(self, edits: &[Edit]) -> Result<Self, String> {
        let retyped = edits.iter().rev().find_map(|edit| match edit {
            Edit::SetField(field) => Some(field.value_type),
            _ => None,
        });
        let id = if edits.is_empty() { self.id } else { registry::derive(self.id, edits)? };
        Ok(Self { id, value_type: retyped.unwrap_or(self.value_type) })
    }

    /// Asks the host for the series' name, tags and meta.
    pub fn series(self) -> Result<Series, String> {
        registry::describe(self.id)
    }
}

/// The destination for the samples that replace the current sample. If none is pushed, that sample
/// is dropped.
#[derive(Debug)]
pub struct Output {
    /// The output of the whole batch so far.
    result: numbers::Output,
    /// The index of the current sample in the batch.
    row: u32,
    /// The series of the current sample.
    source: Target,
    /// The time of the current sample, in nanoseconds since 1970.
    time: i64,
}

impl Output {
    /// Returns the series of the current sample.
    #[inline]
    pub fn source(&self) -> Target {
        self.source
    }

    /// Pushes a value to the series of the current sample, with its time.
    #[inline]
    pub fn keep(&mut self, value: impl Into<Number>) {
        self.push(self.source, value);
    }

    /// Pushes a value, converted to the target's type, with the time of the current sample.
    #[inline]
    pub fn push(&mut self, target: Target, value: impl Into<Number>) {
        self.push_at(target, value, self.time);
    }

    /// Pushes a value with another time, in nanoseconds since 1970.
    #[inline]
    pub fn push_at(&mut self, target: Target, value: impl Into<Number>, time: i64) {
        self.result.rows.push(target, time, value.into());
        self.result.origins.push(self.row);
    }

    pub(crate) fn with_capacity(rows: usize) -> Self {
        let result = numbers::Output {
            rows: Columns::with_capacity(rows),
            origins: Vec::with_capacity(rows),
            failures: Vec::new(),
        };
        // `process_row` sets `source` and `time` before the guest sees them.
        Self { result, row: 0, source: Target { id: 0, value_type: ValueType::Float }, time: 0 }
    }

    /// Passes one input row of the series `id` to the guest, which pushes its results here.
    #[inline]
    pub(crate) fn process_row<G: Numbers>(
        &mut self,
        guest: &mut G,
        series: &mut TypedSeriesState<G::State>,
        id: u32,
        time: i64,
        bits: u64,
    ) -> Result<(), String> {
        self.source = Target { id, value_type: series.value_type };
        self.time = time;
        let sample = Sample { time, value: Number::from_bits(series.value_type, bits) };
        guest.sample(&mut series.state, sample, self)
    }

    /// Removes the samples that have been pushed, and passes the id, time and bits of each to `take`.
    #[inline]
    pub(crate) fn drain_rows(&mut self, mut take: impl FnMut(u32, i64, u64)) {
        for (id, time, bits) in self.result.rows.rows() {
            take(id, time, bits);
        }
        self.result.rows.ids.clear();
        self.result.rows.times.clear();
        self.result.rows.values.clear();
        self.result.origins.clear();
    }
}

impl Columns {
    pub(crate) fn with_capacity(rows: usize) -> Self {
        Self { ids: Vec::with_capacity(rows), times: Vec::with_capacity(rows), values: Vec::with_capacity(rows) }
    }

    #[inline]
    pub(crate) fn push(&mut self, target: Target, time: i64, value: Number) {
        self.ids.push(target.id);
        self.times.push(time);
        self.values.push(value.to_bits(target.value_type));
    }

    /// Iterates over the rows, each as the series' id, the time and the value's bits.
    #[inline]
    pub(crate) fn rows(&self) -> impl Iterator<Item = (u32, i64, u64)> {
        self.ids.iter().zip(&self.times).zip(&self.values).map(|((&id, &time), &bits)| (id, time, bits))
    }
}

impl<G: Plan> plan::Guest for Export<G> {
    fn decide(candidates: Vec<types::Candidate>) -> Vec<plan::Decision> {
        with_states(|guest: &mut G, states| {
            candidates.into_iter().map(|candidate| plan_series(guest, states, candidate)).collect()
        })
    }
}

/// Asks the guest for the plan of one series, keeps the series' state if it has one, and converts
/// the answer for the host.
fn plan_series<G: Plan>(
    guest: &mut G,
    states: &mut SeriesStateTable<G::State>,
    candidate: types::Candidate,
) -> plan::Decision {
    let types::Candidate { id, series } = candidate;
    let number_type = series.number_type();
    match guest.plan(&Candidate { id, series }) {
        Decision::Keep => plan::Decision::Keep,
        Decision::Drop => plan::Decision::Drop,
        Decision::Rewrite(edits, scale) => {
            let scale = scale.map(|Scale { multiply, divide }| plan::Scale { multiply, divide });
            plan::Decision::Rewrite(plan::Rewrite { edits, scale })
        }
        Decision::Numbers(state) => {
            // The id of a refused decision comes back for another series, which mustn't find this state.
            if let Some(value_type) = number_type
                && may_ask_for_numbers()
            {
                states.insert(id, TypedSeriesState { value_type, state });
            }
            plan::Decision::Numbers
        }
        Decision::Messages => plan::Decision::Messages,
        Decision::Failed(reason) => plan::Decision::Failed(reason),
    }
}

impl<G: Numbers> numbers::Guest for Export<G> {
    fn process(input: Columns) -> numbers::Output {
        let mut output = Output::with_capacity(input.ids.len());
        with_states::<G, G::State, _>(|guest, states| {
            for (row, (id, time, bits)) in (0..).zip(input.rows()) {
                output.row = row;
                let processed = match states.get_mut(id) {
                    Some(series) => output.process_row(guest, series, id, time, bits),
                    None => Err("`Numbers` must be exported together with `Plan`".into()),
                };
                if let Err(reason) = processed {
                    output.result.failures.push(numbers::Failure { row, reason });
                }
            }
        });
        output.result
    }

    fn retire(ids: Vec<u32>) {
        retire_series::<G, G::State>(&ids);
    }
}

impl<G: Messages> messages::Guest for Export<G> {
    fn process(input: Vec<Message>) -> Vec<Outcome> {
        with_guest(|guest: &mut G| input.into_iter().map(|message| guest.message(message)).collect())
    }
}
