//! The router's `interval_aggregates`.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::{Batch, Message, Row, SeriesId, SeriesTable};
use ccrt_rollout::ModuleInstance;
use ccrt_sandbox::GuestAggregator;

use crate::modules::BuiltinGuest;
use crate::router::Origin;
use crate::{ModuleRegistry, PartStatus};

/// The aggregators, each with whether it sees received messages too.
#[derive(Default)]
pub(crate) struct Aggregates(Vec<(ModuleInstance<GuestAggregator>, bool)>);

fn place(include_received: bool) -> &'static str {
    if include_received { "aggregates.received" } else { "aggregates" }
}

impl Aggregates {
    pub(crate) fn read(router: &mut ObjectReader<'_>, modules: &ModuleRegistry) -> Result<Self, ConfigError> {
        let entries: Vec<ConfigNode> = router.or_default("interval_aggregates")?;
        let cache = router.child("num_cache_intervals");
        let kept = cache.map(ConfigNode::get::<usize>).transpose()?;
        let mut aggregators = Vec::new();
        let mut builtin = [Vec::new(), Vec::new()];
        for entry in &entries {
            let mut keys = entry.table()?;
            let include_received: bool = keys.or_default("include_received")?;
            if let Some(name) = keys.child("module") {
                aggregators.push((modules.named(name, place(include_received))?, include_received));
                keys.finish();
                continue;
            }
            if let Some(intervals) = keys.child("intervals")
                && intervals.get::<usize>()? > kept.unwrap_or(usize::MAX).max(1)
            {
                return Err(intervals.problem("this is more than num_cache_intervals"));
            }
            builtin[usize::from(include_received)].push(entry.clone());
        }
        for (list, include_received) in builtin.into_iter().zip([false, true]).filter(|(list, _)| !list.is_empty()) {
            let (module, settings) = modules.builtin(
                BuiltinGuest::Aggregates,
                "interval_aggregates",
                router.node().with_json(ConfigValue::List(list)),
            )?;
            aggregators.push((ModuleInstance::fixed(module, settings)?, include_received));
        }
        if let Some(cache) = cache.filter(|_| kept == Some(0) && !entries.is_empty()) {
            cache.warn(cache.problem("interval_aggregates don't run while this is 0"));
            aggregators.clear();
        }
        Ok(Self(aggregators))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn includes_received(&self) -> bool {
        self.0.iter().any(|(_, include_received)| *include_received)
    }

    /// Changes to uploaded versions, which only the beginning of an interval allows.
    pub(crate) fn begin(&mut self) {
        for (seat, _) in &mut self.0 {
            seat.follow();
        }
    }

    /// Shows the aggregators what the rules have kept, and what they have dropped.
    pub(crate) fn observe(&mut self, origin: Origin, batch: &Batch, dropped: &[Row], table: &SeriesTable) {
        for (seat, include_received) in &mut self.0 {
            let is_wanted = origin == Origin::Collected || origin == Origin::Received && *include_received;
            if let Some(aggregator) = seat.guest().filter(|_| is_wanted) {
                aggregator.observe(batch.rows().chain(dropped.iter().copied()), batch, table);
            }
        }
    }

    pub(crate) fn finish(&mut self, start: i64, end: i64) -> Vec<Message> {
        let finish = |(seat, _): &mut (ModuleInstance<GuestAggregator>, bool)| {
            let results = seat.guest().map(|aggregator| aggregator.finish(start, end));
            seat.review();
            results
        };
        self.0.iter_mut().filter_map(finish).flatten().collect()
    }

    pub(crate) fn status(&self) -> impl Iterator<Item = PartStatus> {
        self.0.iter().map(|(seat, received)| {
            PartStatus::of_guest(&format!("{}@{}", seat.settings().name, place(*received)), seat)
        })
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for aggregator in self.0.iter_mut().filter_map(|(seat, _)| seat.guest()) {
            aggregator.retire(series);
        }
    }
}
