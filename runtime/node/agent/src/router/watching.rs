//! What operators see of the router: its parts' counts, and its messages.

use bytes::Bytes;
use ccrt_config::choose;
use ccrt_sinks::{DeliveryCounts, SinkHandle};

use super::Router;
use super::pipeline::Exit;
use crate::entrance::Entrance;
use crate::{PartKind, PartStatus, TapRequest};

impl Router {
    pub(crate) fn tap(&mut self, request: &TapRequest, lines: &tokio::sync::mpsc::Sender<Bytes>) -> Result<(), String> {
        let mut chains: Vec<_> = self.pipeline.chains().collect();
        let stages = chains
            .iter()
            .enumerate()
            .flat_map(|(index, (place, chain))| chain.stages(place).map(move |(name, span)| (name, (index, span))));
        let (index, span) = choose("stage", &request.stage, &stages.collect::<Vec<_>>())?.clone();
        chains[index].1.add_tap(if request.before { span.start } else { span.end }, request.to_tap(lines.clone())?);
        Ok(())
    }

    pub(crate) fn status(&mut self) -> Vec<PartStatus> {
        let mut guests = self.pipeline.guests();
        let mut series = self.pipeline.table.len();
        for mut lane in self.lanes.pipelines() {
            self.pipeline.take_counts(&mut lane);
            series += lane.table.len();
            for replica in lane.guests() {
                for guest in guests.iter_mut().filter(|guest| guest.name == replica.name) {
                    guest.add(&replica);
                }
            }
        }
        let [collected, received, aggregated] = self.pipeline.entered;
        let counts =
            [("collected", collected), ("received", received), ("aggregated", aggregated), ("series", series as u64)];
        let mut parts: Vec<_> = self.pipeline.entrances.iter().map(Entrance::status).collect();
        parts.push(PartStatus::new(
            PartKind::Router,
            "router",
            None,
            counts.into_iter().chain(self.pipeline.chain.counts()),
        ));
        parts.extend(guests);
        parts.extend(self.pipeline.aggregates.status());
        parts.extend(self.pipeline.exits.iter().map(Exit::status));
        parts
    }
}

impl Exit<SinkHandle> {
    fn status(&self) -> PartStatus {
        let delivery: DeliveryCounts = self.output.accounts();
        let counts = [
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
            ("time", delivery.sending_time),
        ];
        PartStatus::new(
            PartKind::Sink,
            &self.name,
            self.output.failure(),
            counts.into_iter().chain(self.chain.counts()),
        )
    }
}
