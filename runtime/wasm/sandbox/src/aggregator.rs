//! Runs an aggregator.
//!
//! The host keeps the samples of the interval in progress, so that a fresh instance can take over
//! with nothing lost. An interval with samples missing has no results: they would be wrong.

use std::time::Duration;

use ccrt_config::ConfigError;
use ccrt_message::{
    Batch, Message, Row, RowValues, Series, SeriesBuilder, SeriesHandle, SeriesId, SeriesMap, SeriesTable, ValueRef,
    ValueType,
};

use crate::bindings::log::Level;
use crate::bindings::{aggregate, types as wit};
use crate::convert::series_to_wit;
use crate::fault::Fault;
use crate::supervisor::{RUN, Supervisor};
use crate::{GuestKind, GuestSettings, GuestStatistics, Module, results};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(2);

/// An interval may have one sample for each of these in the guest's memory cap.
const BYTES_PER_SAMPLE: usize = 128;

#[derive(Clone, Copy, Default)]
enum Choice {
    #[default]
    Unknown,
    Ignored,
    /// An index into the members.
    Selected(u32),
}

/// A selected series. It lasts until the end of the interval in which the table retires it.
struct Member {
    /// With only the field that is aggregated.
    series: Series,
    /// Its id, and the generation of the instance that has that.
    id: (u32, u32),
}

/// A guest that derives messages from each interval's samples. It belongs to one [`SeriesTable`].
pub struct GuestAggregator {
    guest: Supervisor,
    choices: SeriesMap<Choice>,
    members: Vec<Option<Member>>,
    vacant: Vec<u32>,
    leaving: Vec<u32>,
    /// With members' indices for ids.
    samples: wit::Columns,
    spoiled: Option<String>,
}

impl GuestAggregator {
    /// Starts `module`. Its warnings go to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let guest = Supervisor::start(module, GuestKind::Aggregator, settings, DEFAULT_DEADLINE)?;
        let (members, vacant, leaving) = Default::default();
        Ok(Self {
            guest,
            choices: SeriesMap::default(),
            members,
            vacant,
            leaving,
            samples: wit::Columns::empty(),
            spoiled: None,
        })
    }

    /// What it has done so far.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Whether the guest has asked for the samples of a series.
    pub fn has_selected(&self, series: SeriesId) -> bool {
        matches!(self.choices.get(series), Some(Choice::Selected(_)))
    }

    /// Adds to the interval in progress those of `rows` that the guest selects.
    pub fn observe(&mut self, rows: impl Iterator<Item = Row> + Clone, batch: &Batch, table: &SeriesTable) {
        let mut unknown = Vec::new();
        for row in rows.clone() {
            if let choice @ Choice::Unknown = self.choices.entry(row.series) {
                *choice = Choice::Ignored;
                unknown.extend(numeric_form(table.get(row.series)).map(|series| (row.series, series)));
            }
        }
        for run in unknown.chunks(RUN) {
            if run.len() == 1 || self.select(run).is_err() {
                for candidate in run.iter() {
                    self.isolate(candidate);
                }
            }
        }
        let room = self.guest.settings.limits.memory / BYTES_PER_SAMPLE;
        for row in rows {
            let Some(&Choice::Selected(member)) = self.choices.get(row.series) else { continue };
            let value = match row.cell {
                RowValues::Number(number) => Some(ValueRef::Number(number)),
                cell => table
                    .get(row.series)
                    .fields()
                    .zip(batch.values(cell))
                    .find(|field| field.0.0 == "value")
                    .map(|field| field.1),
            };
            match value {
                _ if self.samples.ids.len() == room => {
                    return self.spoiled = Some(format!("it has more than {room} samples (limits.memory)"));
                }
                Some(ValueRef::Number(number)) => self.samples.push(member, row.time, number),
                _ => {}
            }
        }
    }

    /// Ends the interval from `start` to `end`, in nanoseconds since 1970, and gives its results.
    pub fn finish(&mut self, start: i64, end: i64) -> Vec<Message> {
        let Self { guest, members, samples, .. } = self;
        let interval = aggregate::Interval { start, end };
        let result = match self.spoiled.take() {
            Some(reason) => Err(reason),
            None => {
                guest.despite_leaks(|guest| send(guest, members, samples, interval)).map_err(|fault| fault.to_string())
            }
        };
        guest.statistics.received += samples.ids.len() as u64;
        guest.statistics.as_numbers += samples.ids.len() as u64;
        samples.clear();
        let results = result.unwrap_or_else(|reason| {
            guest.statistics.failed += 1;
            guest.log(Level::Error, format_args!("an interval has no results: {reason}"));
            Vec::new()
        });
        self.let_go();
        results
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        for &series in series {
            if let Choice::Selected(member) = self.choices.take(series) {
                self.leaving.push(member);
            }
        }
    }

    fn let_go(&mut self) {
        let members = self.leaving.iter().filter_map(|&member| self.members[member as usize].take());
        let ids: Vec<u32> =
            members.filter(|member| member.id.1 == self.guest.generation()).map(|member| member.id.0).collect();
        self.vacant.append(&mut self.leaving);
        self.guest.retire(&ids, |guest, ids| {
            guest.call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_retire(store, ids))
        });
    }

    fn select(&mut self, run: &[(SeriesId, Series)]) -> Result<(), Fault> {
        let answers = offer(&mut self.guest, run.iter().map(|candidate| &candidate.1))?;
        for ((table_id, series), id) in run.iter().zip(answers) {
            let Some(id) = id else { continue };
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.members.push(None);
                self.members.len() as u32 - 1
            });
            self.members[index as usize] = Some(Member { series: series.clone(), id: (id, self.guest.generation()) });
            *self.choices.entry(*table_id) = Choice::Selected(index);
        }
        Ok(())
    }

    fn isolate(&mut self, candidate: &(SeriesId, Series)) {
        let was_fresh = self.guest.is_fresh();
        let run = std::slice::from_ref(candidate);
        let result = self
            .select(run)
            .or_else(|fault| if fault.may_be_a_leak(was_fresh) { self.select(run) } else { Err(fault) });
        match result {
            Ok(()) => {}
            Err(fault) if fault.is_repeatable() => {
                self.guest.statistics.failed += 1;
                self.guest.log(Level::Error, format_args!("leaving out {}: {fault}", candidate.1));
            }
            Err(fault) => (*self.choices.entry(candidate.0), self.spoiled) = (Choice::Unknown, Some(fault.to_string())),
        }
    }
}

/// The series itself if it is numeric, or else with its number `value` alone.
fn numeric_form(series: &Series) -> Option<Series> {
    if series.number_type().is_some() {
        return Some(series.clone());
    }
    let (key, value_type) = series.fields().find(|field| field.0 == "value" && field.1 != ValueType::Text)?;
    SeriesBuilder::default().start_from(series).clear_fields().field(key, value_type).build().ok()
}

/// Returns the id of each series that the guest selects.
fn offer<'a>(guest: &mut Supervisor, series: impl Iterator<Item = &'a Series>) -> Result<Vec<Option<u32>>, Fault> {
    guest.ready()?;
    let candidate = |series: &Series| wit::Candidate {
        id: guest.registry().add_input(SeriesHandle::new(series.clone())),
        series: series_to_wit(series),
    };
    let candidates: Vec<_> = series.map(candidate).collect();
    let answers =
        guest.call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_select(store, &candidates))?;
    if answers.len() != candidates.len() {
        return Err(guest.fail(Fault::Contract("it must return one answer per candidate")));
    }
    guest.mark_used();
    let keep = |(candidate, selected): (wit::Candidate, bool)| {
        if !selected {
            guest.registry().remove(candidate.id);
        }
        selected.then_some(candidate.id)
    };
    Ok(candidates.into_iter().zip(answers).map(keep).collect())
}

fn send(
    guest: &mut Supervisor,
    members: &mut [Option<Member>],
    samples: &wit::Columns,
    interval: aggregate::Interval,
) -> Result<Vec<Message>, Fault> {
    guest.ready()?;
    let generation = guest.generation();
    let mut strangers: Vec<_> = members.iter_mut().flatten().filter(|member| member.id.1 != generation).collect();
    for run in strangers.chunks_mut(RUN) {
        let ids = offer(guest, run.iter().map(|member| &member.series))?;
        for (member, id) in run.iter_mut().zip(ids) {
            member.id = id.map_or(member.id, |id| (id, generation));
        }
    }
    let mut columns = wit::Columns::empty();
    for ((&member, &time), &bits) in samples.ids.iter().zip(&samples.times).zip(&samples.values) {
        if let Some(member) = members[member as usize].as_ref().filter(|member| member.id.1 == generation) {
            columns.push(member.id.0, time, ccrt_message::Number::Uint(bits));
        }
    }
    let results = guest
        .call(|exports| &exports.aggregate, |aggregate, store| aggregate.call_aggregate(store, interval, &columns))?;
    results::import(guest, results)
}
