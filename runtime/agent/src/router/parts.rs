//! The router's receivers and sinks as they come and go, and what operators see of them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use ccrt_config::{Problem, choose};
use ccrt_sinks::Delivery;

use super::{Exit, Router, RouterPlan};
use crate::blueprint::{Peers, Planned};
use crate::entrance::Entrance;
use crate::routing::Inlet;
use crate::{Chain, Mode, Part, PartKind, Summary, TapRequest};

impl Router {
    /// Call it between two batches.
    pub(crate) fn apply(&mut self, plan: RouterPlan, peers: Peers, inlet: &Inlet, mode: Mode) -> Result<(), Problem> {
        (self.hostname, self.interval_timestamp, self.max_forward) =
            (plan.hostname, plan.interval_timestamp, plan.max_forward);
        self.chain.replace(plan.chain);
        // An interval ends with the aggregates that it began with.
        match plan.aggregates {
            Some(aggregates) if self.aggregates.is_empty() => self.aggregates = aggregates,
            next => self.next_aggregates = next.or(self.next_aggregates.take()),
        }

        let mut earlier = std::mem::take(&mut self.exits);
        for Planned { name, new, new_chain } in peers.sinks {
            let old = earlier.extract_if(.., |exit| exit.name == name).next();
            let (mut chain, outlet) = old.map_or_else(Default::default, |old| (old.chain, Some(old.outlet)));
            chain.replace(new_chain);
            let outlet = match new {
                Some(sink) => Some(sink.start(outlet)?),
                None => outlet,
            };
            self.exits.extend(outlet.map(|outlet| Exit { name, chain, outlet }));
        }
        self.leaving.retain(|thread| !thread.is_finished());
        self.leaving.extend(earlier.into_iter().filter_map(|exit| exit.outlet.close_in_background()));

        let is_gone = |entrance: &&mut Entrance| peers.receivers.iter().all(|planned| *planned.name != *entrance.name);
        self.entrances.iter_mut().filter(is_gone).for_each(|entrance| entrance.stopper = None);
        for (Planned { name, new, new_chain }, host_chains) in peers.receivers.into_iter().zip(peers.host_chains) {
            let index = self.entrances.iter().position(|entrance| *entrance.name == *name).unwrap_or_else(|| {
                self.entrances.push(Entrance::named(&name));
                self.entrances.len() - 1
            });
            let entrance = &mut self.entrances[index];
            entrance.chain.replace(new_chain);
            entrance.host_chains = host_chains.unwrap_or(std::mem::take(&mut entrance.host_chains));
            new.map_or(Ok(()), |receiver| entrance.start(receiver, inlet, mode))?;
        }
        Ok(())
    }

    pub(crate) fn has_receivers(&self) -> bool {
        self.entrances.iter().any(|entrance| entrance.running > 0)
    }

    /// They still finish their requests.
    pub(crate) fn stop_receivers(&mut self) {
        self.entrances.iter_mut().for_each(|entrance| entrance.stopper = None);
    }

    pub(crate) fn receiver_ended(&mut self, name: &str) {
        self.entrances.iter_mut().filter(|entrance| *entrance.name == *name).for_each(|entrance| entrance.running -= 1);
        for gone in self.entrances.extract_if(.., |entrance| entrance.running == 0 && entrance.stopper.is_none()) {
            self.lost += gone.chain.sum_up() + gone.health.lost.load(Relaxed);
        }
    }

    pub(crate) fn has_lost_every_reader(&self) -> bool {
        self.exits.iter().all(|exit| exit.outlet.is_closed())
    }

    /// Each chain with its place, in the order that messages take.
    fn chains(&mut self) -> impl Iterator<Item = (String, &mut Chain)> {
        let receivers =
            self.entrances.iter_mut().map(|entrance| (format!("receiver.{}", entrance.name), &mut entrance.chain));
        let sinks = self.exits.iter_mut().map(|exit| (format!("sink.{}", exit.name), &mut exit.chain));
        receivers.chain([("router".into(), &mut self.chain)]).chain(sinks)
    }

    pub(crate) fn tap(&mut self, request: &TapRequest, lines: &tokio::sync::mpsc::Sender<Bytes>) -> Result<(), String> {
        let mut chains: Vec<_> = self.chains().collect();
        let stages = chains
            .iter()
            .enumerate()
            .flat_map(|(index, (place, chain))| chain.stages(place).map(move |(name, span)| (name, (index, span))));
        let (index, span) = choose("stage", &request.stage, &stages.collect::<Vec<_>>())?.clone();
        chains[index].1.add_tap(if request.before { span.start } else { span.end }, request.to_tap(lines.clone())?);
        Ok(())
    }

    pub(crate) fn status(&mut self) -> Vec<Part> {
        let [collected, received, aggregated] = self.entered;
        let counts = [
            ("collected", collected),
            ("received", received),
            ("aggregated", aggregated),
            ("series", self.table.len() as u64),
        ];
        let mut parts: Vec<_> = self.entrances.iter().map(Entrance::status).collect();
        parts.push(Part::new(PartKind::Router, "router", None, counts.into_iter().chain(self.chain.counts())));
        parts.extend(self.chains().flat_map(|(place, chain)| chain.status(&place)).collect::<Vec<_>>());
        parts.extend(self.aggregates.status());
        parts.extend(self.exits.iter().map(Exit::status));
        parts
    }

    /// Delivers what is left, until `deadline` at the latest.
    pub(crate) fn close(mut self, deadline: Instant) -> Summary {
        self.forward();
        self.exits.iter().for_each(|exit| exit.outlet.drain());
        let lost_to_guests: u64 = self.chains().map(|(_, chain)| chain.sum_up()).sum();
        let mut summary = Summary { delivered: 0, lost: self.lost + lost_to_guests };
        let closed = self.exits.into_iter().map(|exit| exit.outlet.close(deadline));
        for delivery in closed.chain(self.leaving.into_iter().filter_map(|thread| thread.join().ok())) {
            summary.delivered += delivery.delivered;
            summary.lost += delivery.refused + delivery.lost;
        }
        // By now a receiver that still waited for room has counted what it held.
        summary.lost += self.entrances.iter().map(|entrance| entrance.health.lost.load(Relaxed)).sum::<u64>();
        summary
    }
}

impl Exit {
    fn status(&self) -> Part {
        let delivery: Delivery = self.outlet.accounts();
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
        Part::new(PartKind::Sink, &self.name, self.outlet.failure(), counts.into_iter().chain(self.chain.counts()))
    }
}
