//! The router's receivers and sinks as they come and go.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ccrt_config::ConfigError;
use ccrt_sinks::DeliveryCounts;

use super::pipeline::Exit;
use super::{Router, RouterPlan};
use crate::blueprint::{Peers, Planned};
use crate::entrance::Entrance;
use crate::inlet::Door;
use crate::{DeliverySummary, RunMode};

impl Router {
    /// Call it between two batches.
    pub(crate) fn apply(&mut self, plan: RouterPlan, peers: Peers, mode: RunMode) -> Result<(), ConfigError> {
        self.dismiss_lanes();
        self.pipeline.hostname = plan.hostname;
        self.pipeline.interval_timestamp = plan.interval_timestamp;
        self.max_forward = plan.max_forward;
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
        let gone = self.leaving.extract_if(.., |thread| thread.is_finished());
        for delivery in gone.filter_map(|thread| thread.join().ok()) {
            self.summary.add(&delivery);
        }
        self.summary.lost += earlier.iter().map(|exit| exit.chain.sum_up()).sum::<u64>();
        self.leaving.extend(earlier.into_iter().filter_map(|exit| exit.output.close_in_background()));

        let is_gone = |entrance: &&mut Entrance| peers.receivers.iter().all(|planned| *planned.name != *entrance.name);
        for entrance in self.pipeline.entrances.iter_mut().filter(is_gone) {
            entrance.stopper = None;
        }
        for (Planned { name, new, new_chain }, host_chains) in peers.receivers.into_iter().zip(peers.host_chains) {
            let index =
                self.pipeline.entrances.iter().position(|entrance| *entrance.name == *name).unwrap_or_else(|| {
                    self.pipeline.entrances.push(Entrance::named(&name));
                    self.pipeline.entrances.len() - 1
                });
            let entrance = &mut self.pipeline.entrances[index];
            entrance.chain.replace(new_chain);
            let replaced = host_chains.map(|new| std::mem::replace(&mut entrance.host_chains, new));
            self.summary.lost += replaced.iter().flatten().map(|(_, chain)| chain.sum_up()).sum::<u64>();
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
        for entrance in &mut self.pipeline.entrances {
            entrance.stopper = None;
        }
    }

    pub(crate) fn receiver_ended(&mut self, name: &str) {
        self.dismiss_lanes();
        for entrance in self.pipeline.entrances.iter_mut().filter(|entrance| *entrance.name == *name) {
            entrance.running -= 1;
        }
        for mut gone in
            self.pipeline.entrances.extract_if(.., |entrance| entrance.running == 0 && entrance.stopper.is_none())
        {
            self.summary.lost += gone.chains().map(|(_, chain)| chain.sum_up()).sum::<u64>();
            self.summary.lost += gone.health.lost.load(Relaxed);
        }
    }

    pub(crate) fn has_lost_every_reader(&self) -> bool {
        self.pipeline.exits.iter().all(|exit| exit.output.is_closed())
    }

    /// Delivers what is left, until `deadline` at the latest.
    pub(crate) fn close(mut self, deadline: Instant) -> DeliverySummary {
        self.dismiss_lanes();
        for exit in &self.pipeline.exits {
            exit.output.drain();
        }
        let mut summary = self.summary;
        summary.lost += self.pipeline.chains().map(|(_, chain)| chain.sum_up()).sum::<u64>();
        let closed = self.pipeline.exits.into_iter().map(|exit| exit.output.close(deadline));
        for delivery in closed.chain(self.leaving.into_iter().filter_map(|thread| thread.join().ok())) {
            summary.add(&delivery);
        }
        // By now a receiver that still waited for room has counted what it held.
        summary.lost += self.pipeline.entrances.iter().map(|entrance| entrance.health.lost.load(Relaxed)).sum::<u64>();
        summary
    }
}

impl DeliverySummary {
    fn add(&mut self, delivery: &DeliveryCounts) {
        self.delivered += delivery.delivered;
        self.lost += delivery.refused + delivery.lost;
    }
}
