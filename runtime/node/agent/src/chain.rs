//! One `process_messages`: the rules, and then the modules that it names.

use std::ops::Range;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestProcessor, GuestStatistics, Module, OnError};

use crate::modules::BuiltinGuest;
use crate::tap::Tap;
use crate::{ModuleRegistry, PartStatus};

/// Processors that run one after the other.
#[derive(Default)]
pub struct ProcessorChain {
    seats: Vec<ModuleInstance<GuestProcessor>>,
    /// The built-in rules, if the first seat has them.
    rules: Option<Module>,
    /// Each with the number of seats before it.
    taps: Vec<(usize, Tap)>,
    dropped: Vec<Row>,
    /// What came in, less `total_dropped`, plus `total_added`, is what went out.
    total_dropped: u64,
    total_added: u64,
    /// To the guests that a reload has replaced.
    lost_earlier: u64,
}

impl ProcessorChain {
    /// Starts the guests for `process_messages`. `place` says whose they are, such as `sink.out`.
    pub fn read(
        place: &str,
        process_messages: Option<&ConfigNode>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        Self::read_with_legacy_keys(place, process_messages, Vec::new(), modules)
    }

    pub(crate) fn read_with_legacy_keys(
        place: &str,
        process_messages: Option<&ConfigNode>,
        mut rules: Vec<(String, ConfigNode)>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        let mut names = Vec::new();
        let mut has_rules = false;
        for object in process_messages.map_or(&[][..], ConfigNode::one_or_many) {
            let mut table = object.table()?;
            names.extend(table.or_default::<Vec<ConfigNode>>("modules")?);
            has_rules |= !table.into_rest().is_empty();
        }
        rules.extend(process_messages.filter(|_| has_rules).map(|node| ("process_messages".into(), node.clone())));

        let config = rules.last().map(|entry| entry.1.clone()).map(|last| last.with_json(ConfigValue::Object(rules)));
        let builtin =
            config.map(|config| modules.builtin(BuiltinGuest::Rules, &format!("{place} rules"), config)).transpose()?;
        let rules = builtin.as_ref().map(|(module, _)| module.clone());
        let builtin = builtin.map(|(module, settings)| ModuleInstance::fixed(module, settings));
        let seats = builtin.into_iter().chain(names.iter().map(|name| modules.named(name, place)));
        Ok(Self { seats: seats.collect::<Result<_, _>>()?, rules, ..Self::default() })
    }

    /// Whether it matters which of several replicas a message meets. The built-in rules keep no state.
    pub(crate) fn must_see_all(&self) -> bool {
        self.seats.len() > self.rules.iter().len() || !self.taps.is_empty()
    }

    /// Its built-in rules, for another table.
    pub(crate) fn replica(&self) -> Result<Self, ConfigError> {
        let start = |(module, seat): (&Module, &ModuleInstance<_>)| {
            ModuleInstance::fixed(module.clone(), seat.settings().clone())
        };
        let seats = self.rules.iter().zip(&self.seats).map(start).collect::<Result<_, _>>()?;
        Ok(Self { seats, rules: self.rules.clone(), ..Self::default() })
    }

    /// Counts what the guests of a replica have done as its own.
    pub(crate) fn inherit(&mut self, replica: &Self) {
        for (seat, other) in self.seats.iter_mut().zip(&replica.seats) {
            seat.add_counts(&other.statistics());
        }
    }

    /// Appends those of `modules` that aren't in the chain yet.
    pub fn append_the_rest(&mut self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let present: Vec<_> = self.seats.iter().map(|seat| seat.settings().name.clone()).collect();
        for slot in modules.slots().filter(|slot| present.iter().all(|name| name != slot.name())) {
            self.seats.push(modules.seat(slot, "")?);
        }
        Ok(())
    }

    /// Takes the processors of `next`, if there is one, and keeps counting.
    pub(crate) fn replace(&mut self, next: Option<Self>) {
        if let Some(next) = next {
            let lost_earlier = self.sum_up();
            *self = Self { total_dropped: self.total_dropped, total_added: self.total_added, lost_earlier, ..next };
        }
    }

    /// Counts what `other` has dropped and added as its own.
    pub(crate) fn take_counts(&mut self, other: &mut Self) {
        self.total_dropped += std::mem::take(&mut other.total_dropped);
        self.total_added += std::mem::take(&mut other.total_added);
    }

    /// Whether it neither changes nor shows a batch.
    pub(crate) fn is_idle(&self) -> bool {
        self.seats.is_empty() && self.taps.is_empty()
    }

    /// Replaces the messages of `batch` by their results. Returns those that were dropped.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> &[Row] {
        self.dropped.clear();
        let entered = batch.len();
        for index in 0..=self.seats.len() {
            self.taps.retain_mut(|(position, tap)| *position != index || tap.show(batch, table));
            if let Some(seat) = self.seats.get_mut(index) {
                seat.process(batch, table, &mut self.dropped);
            }
        }
        let dropped = self.dropped.len().max(entered.saturating_sub(batch.len()));
        self.total_dropped += dropped as u64;
        self.total_added += (batch.len() + dropped - entered) as u64;
        &self.dropped
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        for processor in self.seats.iter_mut().filter_map(ModuleInstance::guest) {
            processor.retire(series);
        }
        for (_, tap) in &mut self.taps {
            tap.retire(series);
        }
    }

    /// The whole chain and each module in it, by name, with the seats that they span.
    pub(crate) fn stages(&self, place: &str) -> impl Iterator<Item = (String, Range<usize>)> {
        let modules = self.seats.iter().enumerate().skip(self.rules.iter().len());
        let modules = modules.map(move |(index, seat)| (format!("{}@{place}", seat.settings().name), index..index + 1));
        [(place.to_owned(), 0..self.seats.len())].into_iter().chain(modules)
    }

    pub(crate) fn add_tap(&mut self, position: usize, tap: Tap) {
        self.taps.push((position, tap));
    }

    pub(crate) fn counts(&self) -> [(&'static str, u64); 2] {
        [("dropped", self.total_dropped), ("added", self.total_added)]
    }

    pub(crate) fn status(&self, place: &str) -> Vec<PartStatus> {
        let name = |index, seat: &ModuleInstance<_>| {
            if index == 0 && self.rules.is_some() { "rules".into() } else { seat.settings().name.clone() }
        };
        self.seats
            .iter()
            .enumerate()
            .map(|(index, seat)| PartStatus::of_guest(&format!("{}@{place}", name(index, seat)), seat))
            .collect()
    }

    /// Logs what went wrong in each guest's life, and returns the messages that this cost.
    pub fn sum_up(&self) -> u64 {
        let mut lost = self.lost_earlier;
        for seat in &self.seats {
            let settings = seat.settings();
            let statistics = seat.statistics();
            let GuestStatistics { failed, received, .. } = statistics;
            if failed > 0 {
                let dropped = settings.on_error == OnError::Drop;
                let fate = if dropped { "were dropped" } else { "passed unchanged" };
                tracing::warn!("module {}: failed on {failed} of {received} messages, which {fate}", settings.name);
                lost += if dropped { failed } else { 0 };
            }
            log_counters(&settings.name, &statistics);
        }
        lost
    }
}

pub(crate) fn log_counters(name: &str, statistics: &GuestStatistics) {
    if statistics.denied > 0 {
        tracing::warn!("module {name}: {} calls were denied", statistics.denied);
    }
    for (counter, count) in &statistics.counters {
        tracing::info!("module {name}: {counter} = {count}");
    }
    tracing::debug!("module {name}: {statistics:?}");
}
