//! The router's `interval_aggregates`.

use ccrt_config::{Json, Node, Problem, Table};
use ccrt_message::{Batch, Message, Row, SeriesId, SeriesTable};
use ccrt_sandbox::Aggregator;

use crate::Modules;
use crate::modules::Builtin;
use crate::router::Origin;

/// The aggregators, each with whether it sees received messages too.
pub(crate) struct Aggregates(Vec<(Aggregator, bool)>);

impl Aggregates {
    pub(crate) fn read(router: &mut Table<'_>, modules: &Modules) -> Result<Self, Problem> {
        let entries: Vec<Node> = router.or_default("interval_aggregates")?;
        let cache = router.child("num_cache_intervals");
        let kept = cache.map(Node::get::<usize>).transpose()?;
        let (mut aggregators, mut builtin) = (Vec::new(), [Vec::new(), Vec::new()]);
        for entry in &entries {
            let mut keys = entry.table()?;
            let include_received: bool = keys.or_default("include_received")?;
            if let Some(name) = keys.child("module") {
                let (module, settings) =
                    modules.named(name, if include_received { "aggregates.received" } else { "aggregates" })?;
                aggregators.push((Aggregator::start(module, settings)?, include_received));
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
                Builtin::Aggregates,
                "interval_aggregates",
                router.node().with_json(Json::List(list)),
            )?;
            aggregators.push((Aggregator::start(module, settings)?, include_received));
        }
        if let Some(cache) = cache.filter(|_| kept == Some(0) && !entries.is_empty()) {
            cache.warn(cache.problem("interval_aggregates don't run while this is 0"));
            aggregators.clear();
        }
        Ok(Self(aggregators))
    }

    /// Shows the aggregators what the rules have kept, and what they have dropped.
    pub(crate) fn observe(&mut self, origin: Origin, batch: &Batch, dropped: &[Row], table: &SeriesTable) {
        for (aggregator, include_received) in &mut self.0 {
            if origin == Origin::Collected || origin == Origin::Received && *include_received {
                aggregator.observe(batch.rows().chain(dropped.iter().copied()), batch, table);
            }
        }
    }

    pub(crate) fn finish(&mut self, start: i64, end: i64) -> Vec<Message> {
        self.0.iter_mut().flat_map(|(aggregator, _)| aggregator.finish(start, end)).collect()
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        self.0.iter_mut().for_each(|(aggregator, _)| aggregator.retire(series));
    }
}
