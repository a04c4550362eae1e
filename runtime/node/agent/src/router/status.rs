//! Shows operators what the router does: the counters of its parts, and taps on its messages.
//!
//! A tap sends an operator a copy of the messages at one stage. A guest is a running WebAssembly module.

use std::ops::Range;

use bytes::Bytes;
use ccrt_api::{PartKind, PartStatus, TapRequest};
use ccrt_config::choose;
use ccrt_pipeline::{Tap, TapError};
use ccrt_sinks::SinkHandle;
use tokio::sync::mpsc::Sender;

use super::Router;
use super::receiver_state::ReceiverState;
use super::sink_stage::SinkStage;

impl Router {
    /// Attaches a tap before or after the stage that `request` names.
    pub(crate) fn tap(&mut self, request: &TapRequest, lines: Sender<Bytes>) -> Result<(), TapError> {
        let mut stages = Vec::new();
        let mut add_stages = |chain_index: usize, tap_points: &[(String, Range<usize>)]| {
            for (name, positions) in tap_points {
                let position = if request.before { positions.start } else { positions.end };
                stages.push((name.clone(), (chain_index, position)));
            }
        };
        let mut upstream_count = 0;
        for chain in self.pipeline.upstream_chains() {
            add_stages(upstream_count, chain.tap_points());
            upstream_count += 1;
        }
        for (index, sink) in self.pipeline.sinks.iter().enumerate() {
            add_stages(upstream_count + index, sink.chain.tap_points());
        }

        let &(chain_index, position) = choose("stage", &request.stage, &stages).map_err(TapError::UnknownStage)?;
        let make_tap = || Tap::new(request, lines.clone());
        if let Some(chain) = self.pipeline.upstream_chains().nth(chain_index) {
            return chain.add_tap(position, make_tap);
        }
        self.pipeline.sinks[chain_index - upstream_count].chain.add_tap(position, make_tap)
    }

    /// Returns the status of the receivers, the router, its guests and the sinks, with the workers' counts included.
    pub(crate) fn status(&mut self) -> Vec<PartStatus> {
        let mut processors = self.pipeline.processor_statuses();
        let mut series = self.pipeline.table.len();
        for mut replica in self.workers.pipelines() {
            self.pipeline.take_counts(&mut replica);
            series += replica.table.len();
            for in_replica in replica.processor_statuses() {
                for processor in processors.iter_mut().filter(|processor| processor.name == in_replica.name) {
                    processor.add(&in_replica);
                }
            }
        }

        let routed = &self.pipeline.routed;
        let mut router_counts = vec![
            ("collected", routed.collected),
            ("received", routed.received),
            ("aggregated", routed.aggregated),
            ("series", series as u64),
        ];
        let chain = &self.pipeline.chain;
        // Messages that the router has lost count as dropped too, like those that are lost to a module's fault.
        for (name, count) in chain.counts() {
            router_counts.push((name, if name == "dropped" { count + chain.lost() } else { count }));
        }
        if chain.has_threads() || chain.lost() > 0 {
            router_counts.push(("lost", chain.lost()));
        }
        // Each sink meets the same messages, unless its own rules drop some or address them.
        let misaddressed = self.pipeline.sinks.iter().map(|sink| sink.output.delivery_counts().misaddressed).max();
        router_counts.extend(misaddressed.filter(|count| *count > 0).map(|count| ("misaddressed", count)));
        let router = PartStatus::new(PartKind::Router, "router", chain.failure(), router_counts);

        let mut parts: Vec<_> = self.pipeline.receivers.iter_mut().map(ReceiverState::status).collect();
        parts.push(router);
        parts.extend(processors);
        parts.extend(self.pipeline.aggregates.status());
        let router_backlog = self.pipeline.chain.waiting_messages();
        parts.extend(self.pipeline.sinks.iter().map(|sink| sink_status(sink, router_backlog)));
        parts
    }
}

/// Returns the status of a sink. `router_backlog` is the number of messages that wait for the router's modules.
fn sink_status(sink: &SinkStage<SinkHandle>, router_backlog: u64) -> PartStatus {
    let delivery = sink.output.delivery_counts();
    // A backlog counts like the queue, so that the counts of the router and the sink add up at all times.
    let waiting = if sink.output.takes_only_addressed() { 0 } else { router_backlog + sink.chain.waiting_messages() };
    let mut counts = vec![
        ("received", delivery.received + waiting + sink.chain.lost()),
        ("recovered", delivery.recovered),
        ("delivered", delivery.delivered),
        ("refused", delivery.refused),
        ("lost", delivery.lost + sink.chain.lost()),
        ("queued", delivery.queued + waiting),
        ("spooled", delivery.spooled),
        ("queue_bytes", delivery.queue_bytes),
        ("spool_bytes", delivery.spool_bytes),
        ("retries", delivery.retries),
        ("time", delivery.sending_nanoseconds),
    ];
    if delivery.skipped > 0 {
        counts.push(("skipped", delivery.skipped));
    }
    counts.extend(sink.chain.counts());
    PartStatus::new(PartKind::Sink, &sink.name, sink.output.failure().or_else(|| sink.chain.failure()), counts)
}
