//! Shows operators what the router does: the counters of its parts, and taps on its messages.
//!
//! A tap sends an operator a copy of the messages at one stage. A guest is a running WebAssembly module.

use bytes::Bytes;
use ccrt_api::{PartKind, PartStatus, TapRequest};
use ccrt_config::choose;
use ccrt_pipeline::{Tap, TapError};
use ccrt_sinks::SinkHandle;
use tokio::sync::mpsc::Sender;

use super::Router;
use super::pipeline::SinkStage;
use super::receiver_state::ReceiverState;

impl Router {
    /// Attaches a tap before or after the stage that `request` names.
    pub(crate) fn tap(&mut self, request: &TapRequest, lines: Sender<Bytes>) -> Result<(), TapError> {
        let mut chains = self.pipeline.chains();
        let mut stages = Vec::new();
        for (chain_index, (place, chain)) in chains.iter().enumerate() {
            for (name, positions) in chain.stages(place) {
                let position = if request.before { positions.start } else { positions.end };
                stages.push((name, (chain_index, position)));
            }
        }
        let &(chain_index, position) = choose("stage", &request.stage, &stages).map_err(TapError::UnknownStage)?;
        let (_, chain) = &mut chains[chain_index];
        chain.add_tap(position, Tap::new(request, lines)?);
        Ok(())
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
        router_counts.extend(self.pipeline.chain.counts());

        let mut parts: Vec<_> = self.pipeline.receivers.iter().map(ReceiverState::status).collect();
        let failure = None;
        parts.push(PartStatus::new(PartKind::Router, "router", failure, router_counts));
        parts.extend(processors);
        parts.extend(self.pipeline.aggregates.status());
        parts.extend(self.pipeline.sinks.iter().map(sink_status));
        parts
    }
}

fn sink_status(sink: &SinkStage<SinkHandle>) -> PartStatus {
    let delivery = sink.output.delivery_counts();
    let mut counts = vec![
        ("received", delivery.received),
        ("recovered", delivery.recovered),
        ("delivered", delivery.delivered),
        ("refused", delivery.refused),
        ("lost", delivery.lost),
        ("queued", delivery.queued),
        ("spooled", delivery.spooled),
        ("queue_bytes", delivery.queue_bytes),
        ("spool_bytes", delivery.spool_bytes),
        ("retries", delivery.retries),
        ("time", delivery.sending_nanoseconds),
    ];
    counts.extend(sink.chain.counts());
    PartStatus::new(PartKind::Sink, &sink.name, sink.output.failure(), counts)
}
