//! Runs what one configuration key `process_messages` lists: the built-in rules, and then the named modules.
//!
//! That sequence is a *chain*, and each of its *processors* is a guest (a running WebAssembly module). A *tap* copies
//! the messages at one position to an operator. A *replica* is a copy of the chain for another thread. A series is
//! *retired* when the series table forgets it, after which its id may be reused.

use std::ops::{AddAssign, Range};
use std::time::Duration;

use ccrt_api::PartStatus;
use ccrt_config::{ConfigError, ConfigNode, OtherKeys, schema};
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::{GuestLimits, GuestProcessor, Module, OnError};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use crate::builtin::BuiltinGuest;
use crate::registry::ModuleRegistry;
use crate::rules_schema::rules_schema;
use crate::status::{guest_status, log_guest_counters};
use crate::tap::Tap;

/// The rules for messages and the modules that run after them, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawProcessMessagesConfig {
    /// The names of processors in `modules`, which run in this order after the rules.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    modules: Vec<ConfigNode>,
    /// The rules, which the built-in guest reads.
    #[serde(rename = "$flatten_rules")]
    #[schemars(skip)]
    rules: OtherKeys,
}

/// Returns the schema of a `process_messages`.
pub fn process_messages_schema(generator: &mut SchemaGenerator) -> Schema {
    let object = schema::all_of([schema::of::<RawProcessMessagesConfig>(generator), rules_schema()]);
    schema::named(generator, "process_messages", schema::one_or_many(object))
}

/// An operator's tap, with the position in the chain at which it is shown each batch.
struct AttachedTap {
    /// The number of processors that run before the tap.
    position: usize,
    tap: Tap,
}

/// The numbers of messages by which a chain's output differs from its input, reloads included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChainTotals {
    /// The messages that the chain has dropped or lost.
    pub dropped: u64,
    /// The messages that the chain has added.
    pub added: u64,
    /// The messages that a module has failed on, and that its configuration key `on_error` has dropped.
    pub lost: u64,
}

impl ChainTotals {
    /// Returns the growth since the totals were `earlier`.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self {
            dropped: self.dropped - earlier.dropped,
            added: self.added - earlier.added,
            lost: self.lost.saturating_sub(earlier.lost),
        }
    }
}

impl AddAssign for ChainTotals {
    fn add_assign(&mut self, other: Self) {
        self.dropped += other.dropped;
        self.added += other.added;
        self.lost += other.lost;
    }
}

/// The processors that filter and rewrite the messages at one place, such as the router or a sink. They run one after
/// the other on each batch. A chain must always be used with the same series table.
///
/// The messages that went in, less the dropped ones and plus the added ones, are those that came out.
#[derive(Default)]
pub struct ProcessorChain {
    processors: Vec<ModuleInstance<GuestProcessor>>,
    /// The module of the built-in rules, if the first processor runs them.
    rules_module: Option<Module>,
    taps: Vec<AttachedTap>,
    /// The messages that were dropped from the latest batch.
    dropped: Vec<Row>,
    /// The number of messages that the chain has dropped or lost, reloads included.
    total_dropped: u64,
    /// The number of messages that the chain has added, reloads included.
    total_added: u64,
    /// The number of messages that were lost to faults of processors which a reload has replaced.
    lost_before_reload: u64,
}

impl ProcessorChain {
    /// Starts the guests for `process_messages`. `place` names the chain's owner, such as `sink.out`.
    pub fn read(
        place: &str,
        process_messages: Option<&ConfigNode>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        Self::read_with_legacy_rules(place, process_messages, Vec::new(), modules)
    }

    /// Works like [`read`](Self::read), with the rules that older files have directly in `router`.
    pub fn read_with_legacy_rules(
        place: &str,
        process_messages: Option<&ConfigNode>,
        legacy_rules: Vec<(String, ConfigNode)>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        let mut module_names = Vec::new();
        let mut rules = legacy_rules;
        if let Some(process_messages) = process_messages {
            let mut has_rules = false;
            for object in process_messages.one_or_many() {
                let raw_config: RawProcessMessagesConfig = object.deserialize()?;
                module_names.extend(raw_config.modules);
                has_rules |= !raw_config.rules.0.entries()?.is_empty();
            }
            if has_rules {
                rules.push(("process_messages".into(), process_messages.clone()));
            }
        }

        let mut chain = Self::default();
        if let Some((_, last_rule)) = rules.last() {
            let config = last_rule.with_entries(rules.iter().cloned());
            let (module, settings) = modules.builtin(BuiltinGuest::Rules, &format!("{place} rules"), config)?;
            chain.processors.push(ModuleInstance::fixed(module.clone(), settings)?);
            chain.rules_module = Some(module);
        }
        for name in &module_names {
            chain.processors.push(modules.start_named(name, place)?);
        }
        Ok(chain)
    }

    /// Appends an instance of each of the registry's modules that isn't in the chain yet.
    pub fn append_remaining_modules(&mut self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let present: Vec<_> = self.processors.iter().map(|processor| processor.settings().name.clone()).collect();
        for deployment in modules.deployments() {
            if !present.iter().any(|name| name == deployment.name()) {
                let unnamed_place = "";
                self.processors.push(modules.start(deployment, unnamed_place)?);
            }
        }
        Ok(())
    }

    /// Switches to the processors of `next` after a reload, and keeps the totals. This logs the old processors'
    /// summary, and ends their taps.
    pub fn replace(&mut self, next: Self) {
        let lost_before_reload = self.log_summary();
        *self = Self { total_dropped: self.total_dropped, total_added: self.total_added, lost_before_reload, ..next };
    }

    /// Returns true if the chain has neither a processor nor a tap.
    pub fn is_empty(&self) -> bool {
        self.processors.is_empty() && self.taps.is_empty()
    }

    /// Replaces the messages of `batch` by their results, and returns the messages that were dropped.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> &[Row] {
        self.dropped.clear();
        let entered = batch.len();
        for position in 0..=self.processors.len() {
            self.taps.retain_mut(|attached| attached.position != position || attached.tap.show(batch, table));
            if let Some(processor) = self.processors.get_mut(position) {
                processor.process(batch, table, &mut self.dropped);
            }
        }
        // A message that is lost to a fault counts as dropped too, though it isn't among `self.dropped`.
        let dropped = self.dropped.len().max(entered.saturating_sub(batch.len()));
        self.total_dropped += dropped as u64;
        self.total_added += (batch.len() + dropped - entered) as u64;
        &self.dropped
    }

    /// Returns the messages that were dropped from the latest batch.
    pub fn dropped(&self) -> &[Row] {
        &self.dropped
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        for processor in self.processors.iter_mut().filter_map(ModuleInstance::guest) {
            processor.retire(series);
        }
        for attached in &mut self.taps {
            attached.tap.retire(series);
        }
    }

    /// Returns the number of processors at the front that are built in, which is 0 or 1.
    fn builtin_count(&self) -> usize {
        usize::from(self.rules_module.is_some())
    }

    /// Returns true if the chain has a module, which unlike the built-in rules may block and may keep state.
    pub fn has_modules(&self) -> bool {
        self.processors.len() > self.builtin_count()
    }

    /// Returns true if an operator taps the chain.
    pub fn has_taps(&self) -> bool {
        !self.taps.is_empty()
    }

    /// Returns true if every module has the configuration key `parallel`, so that replicas may share the series.
    pub fn is_parallel(&self) -> bool {
        self.processors.iter().skip(self.builtin_count()).all(|module| module.settings().is_parallel)
    }

    /// Returns the least time that one of the processors has for a call.
    pub fn shortest_deadline(&self) -> Duration {
        let deadlines = self
            .processors
            .iter()
            .map(|processor| processor.settings().limits.call.unwrap_or(GuestLimits::PROCESSOR_DEADLINE));
        deadlines.min().unwrap_or(GuestLimits::PROCESSOR_DEADLINE)
    }

    /// Makes a chain with the same processors and no taps, for another thread's series table.
    ///
    /// This calls no module: those start with their first batch.
    pub fn replica(&self) -> Result<Self, ConfigError> {
        let mut replica = Self { rules_module: self.rules_module.clone(), ..Self::default() };
        if let Some(module) = &self.rules_module
            && let Some(rules) = self.processors.first()
        {
            replica.processors.push(ModuleInstance::fixed(module.clone(), rules.settings().clone())?);
        }
        replica.processors.extend(self.processors.iter().filter_map(ModuleInstance::sibling));
        Ok(replica)
    }

    /// Adds the statistics of a replica's guests to the statistics of this chain's guests, before the replica ends.
    pub fn add_guest_statistics(&mut self, replica: &Self) {
        for (own, other) in self.processors.iter_mut().zip(&replica.processors) {
            own.add_counts(&other.statistics());
        }
    }

    /// Moves a replica's totals of dropped and added messages to this chain.
    pub fn take_counts(&mut self, replica: &mut Self) {
        self.total_dropped += std::mem::take(&mut replica.total_dropped);
        self.total_added += std::mem::take(&mut replica.total_added);
    }

    /// Returns the stages that can be tapped: the whole chain as `place`, and each module as `MODULE@PLACE`.
    ///
    /// Each stage's range runs from the position before it to the position after it.
    pub fn stages(&self, place: &str) -> Vec<(String, Range<usize>)> {
        let mut stages = vec![(place.to_owned(), 0..self.processors.len())];
        for (position, processor) in self.processors.iter().enumerate().skip(self.builtin_count()) {
            stages.push((format!("{}@{place}", processor.settings().name), position..position + 1));
        }
        stages
    }

    /// Attaches `tap` behind the first `position` processors, until its operator disconnects.
    pub fn add_tap(&mut self, position: usize, tap: Tap) {
        self.taps.push(AttachedTap { position, tap });
    }

    /// Returns what the chain has dropped, added and lost so far.
    pub fn totals(&self) -> ChainTotals {
        let mut lost = self.lost_before_reload;
        for processor in &self.processors {
            if processor.settings().on_error == OnError::Drop {
                lost += processor.statistics().failed;
            }
        }
        ChainTotals { dropped: self.total_dropped, added: self.total_added, lost }
    }

    /// Returns the status of each processor, as `MODULE@PLACE` or `rules@PLACE`.
    pub fn status(&self, place: &str) -> Vec<PartStatus> {
        let mut parts = Vec::new();
        for (position, processor) in self.processors.iter().enumerate() {
            let module = if position < self.builtin_count() { "rules" } else { &processor.settings().name };
            parts.push(guest_status(&format!("{module}@{place}"), processor));
        }
        parts
    }

    /// Logs each processor's failures and counters, and returns the number of messages that failures have cost.
    pub fn log_summary(&self) -> u64 {
        for processor in &self.processors {
            let settings = processor.settings();
            let statistics = processor.statistics();
            if statistics.failed > 0 {
                let fate = if settings.on_error == OnError::Drop { "were dropped" } else { "passed unchanged" };
                tracing::warn!(
                    "module {}: failed on {} of {} messages, which {fate}",
                    settings.name,
                    statistics.failed,
                    statistics.received
                );
            }
            log_guest_counters(&settings.name, &statistics);
        }
        self.totals().lost
    }
}
