//! Takes messages through the rules to every sink.

use std::time::Instant;

use ccrt_config::{Node, Problem};
use ccrt_message::{Batch, Message, SeriesId, SeriesTable};
use ccrt_sinks::{Outlet, Sink};

use crate::aggregates::Aggregates;
use crate::hostname::HostnameTag;
use crate::{Chain, Modules, Summary};

/// The router's keys that are rules. The rules guest reads them.
const LEGACY_KEYS: [&str; 8] = [
    "add_tags",
    "delete_tags",
    "del_tags",
    "drop_metrics",
    "drop_metrics_if",
    "rename_metrics",
    "normalize_units",
    "change_unit_prefix",
];

/// Where messages come from, which decides the aggregators that see them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Collected,
    Received,
    Aggregated,
}

pub(crate) struct Router {
    /// Of the messages in `batch`.
    origin: Origin,
    aggregates: Aggregates,
    table: SeriesTable,
    batch: Batch,
    /// For a sink whose rules must not change what the others get.
    copy: Batch,
    hostname: HostnameTag,
    chain: Chain,
    outlets: Vec<(Chain, Outlet)>,
    interval_timestamp: bool,
    max_forward: usize,
}

impl Router {
    pub(crate) fn read(section: &Node, max_series: usize, modules: &Modules) -> Result<Self, Problem> {
        let mut keys = section.table()?;
        let tag_node = keys.child("hostname_tag");
        let tag = tag_node.map(Node::get::<String>).transpose()?;
        let hostname = HostnameTag::new(tag.as_deref().unwrap_or("hostname"), modules.host().name());
        let hostname = hostname.map_err(|invalid| tag_node.unwrap_or(section).problem(invalid))?;
        let interval_timestamp = keys.or_default("interval_timestamp")?;
        let max_forward = keys.optional("max_forward")?.unwrap_or(50).max(1);
        let legacy =
            LEGACY_KEYS.into_iter().filter_map(|key| Some((key.to_owned(), keys.child(key)?.clone()))).collect();
        let chain = Chain::read_with_legacy_keys("router", keys.child("process_messages"), legacy, modules)?;
        let (origin, aggregates) = (Origin::Collected, Aggregates::read(&mut keys, modules)?);
        keys.finish();
        let (table, batch, copy) = (SeriesTable::new(max_series), Batch::default(), Batch::default());
        Ok(Self {
            origin,
            aggregates,
            table,
            batch,
            copy,
            hostname,
            chain,
            outlets: Vec::new(),
            interval_timestamp,
            max_forward,
        })
    }

    pub(crate) fn open(&mut self, sinks: Vec<(Chain, Sink)>) -> Result<(), Problem> {
        self.outlets = sinks.into_iter().map(|(chain, sink)| Ok((chain, sink.open()?))).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Takes messages from the interval that began at `interval_time`. They wait for
    /// [`forward`](Self::forward), unless there are `max_forward` by now.
    pub(crate) fn accept(&mut self, origin: Origin, messages: &[Message], interval_time: i64) {
        if origin != self.origin {
            self.forward();
            self.origin = origin;
        }
        for message in messages {
            let mut row = self.batch.row_for(message, &mut self.table);
            if self.interval_timestamp {
                row.time = interval_time;
            }
            self.batch.push(row);
        }
        if self.batch.len() >= self.max_forward {
            self.forward();
        }
    }

    /// Sends the aggregates of the interval from `start` to `end` through the rules.
    pub(crate) fn end_interval(&mut self, start: i64, end: i64) {
        self.forward();
        let results = self.aggregates.finish(start, end);
        self.accept(Origin::Aggregated, &results, start);
    }

    pub(crate) fn forward(&mut self) {
        let Self { table, batch, copy, .. } = self;
        if batch.is_empty() {
            return;
        }
        self.hostname.apply(batch, table);
        let dropped = self.chain.process(batch, table);
        self.aggregates.observe(self.origin, batch, dropped, table);
        for (chain, outlet) in &mut self.outlets {
            if chain.processors().is_empty() {
                outlet.send(batch, table);
            } else {
                copy.copy_from(batch);
                chain.process(copy, table);
                outlet.send(copy, table);
            }
        }
        batch.clear();
        let retired = table.trim();
        self.retire(&retired);
    }

    /// Forgets the series that haven't come since the previous call.
    pub(crate) fn retire_idle(&mut self) {
        self.forward();
        let retired = self.table.retire_idle();
        self.retire(&retired);
    }

    pub(crate) fn has_lost_every_reader(&self) -> bool {
        self.outlets.iter().all(|(_, outlet)| outlet.is_closed())
    }

    /// Delivers what is left, until `deadline` at the latest.
    pub(crate) fn close(mut self, deadline: Instant) -> Summary {
        self.forward();
        let mut summary = Summary { lost: self.chain.sum_up(), ..Summary::default() };
        for (chain, outlet) in self.outlets {
            let delivery = outlet.close(deadline);
            summary.delivered += delivery.delivered;
            summary.lost += chain.sum_up() + delivery.refused + delivery.lost;
        }
        summary
    }

    fn retire(&mut self, series: &[SeriesId]) {
        self.hostname.retire(series);
        self.aggregates.retire(series);
        self.chain.retire(series);
        for (chain, outlet) in &mut self.outlets {
            chain.retire(series);
            outlet.retire(series);
        }
    }
}
