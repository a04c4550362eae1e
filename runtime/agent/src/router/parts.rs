//! The router's receivers and sinks as they come and go, and what operators see of them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use ccrt_config::{Problem, choose};
use ccrt_sinks::{Delivery, Outlet};

use super::pipeline::Exit;
use super::{Router, RouterPlan};
use crate::blueprint::{Peers, Planned};
use crate::entrance::Entrance;
use crate::routing::Door;
use crate::{Mode, Part, PartKind, Summary, TapRequest};

impl Router {
    /// Call it between two batches.
    pub(crate) fn apply(&mut self, plan: RouterPlan, peers: Peers, mode: Mode) -> Result<(), Problem> {
        self.dismiss_lanes();
        (self.pipeline.hostname, self.pipeline.interval_timestamp, self.max_forward) =
            (plan.hostname, plan.interval_timestamp, plan.max_forward);
        self.pipeline.chain.replace(plan.chain);
        // An interval ends with the aggregates that it began with.
        match plan.aggregates {
            Some(aggregates) if self.pipeline.aggregates.is_empty() => self.pipeline.aggregates = aggregates,
            next => self.next_aggregates = next.or(self.next_aggregates.take()),
        }

        let mut earlier = std::mem::take(&mut self.pipeline.exits);
        for Planned { name, new, new_chain } in peers.sinks {
            let old = earlier.extract_if(.., |exit| exit.name == name).next();
            let (mut chain, outlet) = old.map_or_else(Default::default, |old| (old.chain, Some(old.output)));
            chain.replace(new_chain);
            let outlet = match new {
                Some(sink) => Some(sink.start(outlet)?),
                None => outlet,
            };
            self.pipeline.exits.extend(outlet.map(|output| Exit { name, chain, output }));
        }
        self.leaving.retain(|thread| !thread.is_finished());
        self.leaving.extend(earlier.into_iter().filter_map(|exit| exit.output.close_in_background()));

        let is_gone = |entrance: &&mut Entrance| peers.receivers.iter().all(|planned| *planned.name != *entrance.name);
        self.pipeline.entrances.iter_mut().filter(is_gone).for_each(|entrance| entrance.stopper = None);
        for (Planned { name, new, new_chain }, host_chains) in peers.receivers.into_iter().zip(peers.host_chains) {
            let index =
                self.pipeline.entrances.iter().position(|entrance| *entrance.name == *name).unwrap_or_else(|| {
                    self.pipeline.entrances.push(Entrance::named(&name));
                    self.pipeline.entrances.len() - 1
                });
            let entrance = &mut self.pipeline.entrances[index];
            entrance.chain.replace(new_chain);
            entrance.host_chains = host_chains.unwrap_or(std::mem::take(&mut entrance.host_chains));
            if let Some(receiver) = new {
                let door = Door { name: name.into(), inlet: self.inlet.clone(), threads: self.lanes.threads };
                entrance.start(receiver, door, mode)?;
            }
        }
        Ok(())
    }

    /// Call it before a part comes or goes, since they have replicas of all.
    fn dismiss_lanes(&mut self) {
        self.settle();
        self.lanes.dismiss(&mut self.pipeline);
    }

    pub(crate) fn has_receivers(&self) -> bool {
        self.pipeline.entrances.iter().any(|entrance| entrance.running > 0)
    }

    /// They still finish their requests.
    pub(crate) fn stop_receivers(&mut self) {
        self.pipeline.entrances.iter_mut().for_each(|entrance| entrance.stopper = None);
    }

    pub(crate) fn receiver_ended(&mut self, name: &str) {
        self.dismiss_lanes();
        self.pipeline
            .entrances
            .iter_mut()
            .filter(|entrance| *entrance.name == *name)
            .for_each(|entrance| entrance.running -= 1);
        for gone in
            self.pipeline.entrances.extract_if(.., |entrance| entrance.running == 0 && entrance.stopper.is_none())
        {
            self.lost += gone.chain.sum_up() + gone.health.lost.load(Relaxed);
        }
    }

    pub(crate) fn has_lost_every_reader(&self) -> bool {
        self.pipeline.exits.iter().all(|exit| exit.output.is_closed())
    }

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

    pub(crate) fn status(&mut self) -> Vec<Part> {
        let (mut guests, mut series) = (self.pipeline.guests(), self.pipeline.table.len());
        for mut lane in self.lanes.pipelines() {
            self.pipeline.take_counts(&mut lane);
            series += lane.table.len();
            for replica in lane.guests() {
                guests.iter_mut().filter(|guest| guest.name == replica.name).for_each(|guest| guest.add(&replica));
            }
        }
        let [collected, received, aggregated] = self.pipeline.entered;
        let counts =
            [("collected", collected), ("received", received), ("aggregated", aggregated), ("series", series as u64)];
        let mut parts: Vec<_> = self.pipeline.entrances.iter().map(Entrance::status).collect();
        parts.push(Part::new(PartKind::Router, "router", None, counts.into_iter().chain(self.pipeline.chain.counts())));
        parts.extend(guests);
        parts.extend(self.pipeline.aggregates.status());
        parts.extend(self.pipeline.exits.iter().map(Exit::status));
        parts
    }

    /// Delivers what is left, until `deadline` at the latest.
    pub(crate) fn close(mut self, deadline: Instant) -> Summary {
        self.dismiss_lanes();
        self.pipeline.exits.iter().for_each(|exit| exit.output.drain());
        let lost_to_guests: u64 = self.pipeline.chains().map(|(_, chain)| chain.sum_up()).sum();
        let mut summary = Summary { delivered: 0, lost: self.lost + lost_to_guests };
        let closed = self.pipeline.exits.into_iter().map(|exit| exit.output.close(deadline));
        for delivery in closed.chain(self.leaving.into_iter().filter_map(|thread| thread.join().ok())) {
            summary.delivered += delivery.delivered;
            summary.lost += delivery.refused + delivery.lost;
        }
        // By now a receiver that still waited for room has counted what it held.
        summary.lost += self.pipeline.entrances.iter().map(|entrance| entrance.health.lost.load(Relaxed)).sum::<u64>();
        summary
    }
}

impl Exit<Outlet> {
    fn status(&self) -> Part {
        let delivery: Delivery = self.output.accounts();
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
        Part::new(PartKind::Sink, &self.name, self.output.failure(), counts.into_iter().chain(self.chain.counts()))
    }
}
