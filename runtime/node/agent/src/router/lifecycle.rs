//! Starts, replaces and stops the router's receivers and sinks.
//!
//! A chain is what one configuration key `process_messages` sets up: the rules and modules of the router, of a receiver
//! or of a sink.

use std::time::Instant;

use ccrt_config::ConfigError;
use ccrt_pipeline::ProcessorChain;

use super::Router;
use super::pipeline::SinkStage;
use super::receiver_state::ReceiverState;
use crate::event::ReceiverSender;
use crate::router_config::RouterConfig;
use crate::run::{DeliverySummary, RunMode};
use crate::topology::{PlannedPeers, PlannedReceiver, PlannedSink};

impl Router {
    /// Switches to a configuration, at the start or for a reload. Call this between two batches.
    pub(crate) fn apply(
        &mut self,
        config: RouterConfig,
        peers: PlannedPeers,
        mode: RunMode,
    ) -> Result<(), ConfigError> {
        self.stop_workers();
        self.pipeline.hostname = config.hostname;
        self.pipeline.interval_timestamp = config.interval_timestamp;
        self.max_forward = config.max_forward;
        if let Some(chain) = config.new_chain {
            self.pipeline.chain.replace(chain);
        }
        if let Some(aggregates) = config.new_aggregates {
            // An interval ends with the aggregators that it began with, if it began with any.
            if self.pipeline.aggregates.is_empty() {
                self.pipeline.aggregates = aggregates;
            } else {
                self.next_aggregates = Some(aggregates);
            }
        }
        self.replace_sinks(peers.sinks)?;
        self.replace_receivers(peers.receivers, mode)
    }

    /// Starts the new sinks, each with the queue of its predecessor, and lets the removed ones drain.
    fn replace_sinks(&mut self, planned: Vec<PlannedSink>) -> Result<(), ConfigError> {
        let mut previous = std::mem::take(&mut self.pipeline.sinks);
        for PlannedSink { name, new, new_chain } in planned {
            let mut chain = ProcessorChain::default();
            let mut handle = None;
            if let Some(position) = previous.iter().position(|sink| sink.name == name) {
                let running = previous.remove(position);
                chain = running.chain;
                handle = Some(running.output);
            }
            if let Some(new_chain) = new_chain {
                chain.replace(new_chain);
            }
            if let Some(sink) = new {
                handle = Some(sink.start(handle)?);
            }
            if let Some(output) = handle {
                self.pipeline.sinks.push(SinkStage { name, chain, output });
            }
        }

        for thread in self.draining_sinks.extract_if(.., |thread| thread.is_finished()) {
            if let Ok(counts) = thread.join() {
                self.summary.add(&counts);
            }
        }
        for removed in previous {
            self.summary.lost += removed.chain.log_summary();
            self.draining_sinks.extend(removed.output.close_in_background());
        }
        Ok(())
    }

    /// Starts the new receivers, and tells the replaced and removed ones to finish their requests.
    fn replace_receivers(&mut self, planned: Vec<PlannedReceiver>, mode: RunMode) -> Result<(), ConfigError> {
        for state in &mut self.pipeline.receivers {
            if !planned.iter().any(|receiver| *receiver.name == *state.name) {
                state.stop();
            }
        }
        for PlannedReceiver { name, new, new_chain, new_host_chains } in planned {
            let index = match self.pipeline.receiver_index(&name) {
                Some(index) => index,
                None => {
                    self.pipeline.receivers.push(ReceiverState::new(&name));
                    self.pipeline.receivers.len() - 1
                }
            };
            let state = &mut self.pipeline.receivers[index];
            if let Some(chain) = new_chain {
                state.chain.replace(chain);
            }
            if let Some(host_chains) = new_host_chains {
                for replaced in std::mem::replace(&mut state.host_chains, host_chains) {
                    self.summary.lost += replaced.chain.log_summary();
                }
            }
            if let Some(receiver) = new {
                let sender = ReceiverSender {
                    receiver_name: name.into(),
                    router: self.sender.clone(),
                    threads: self.workers.threads(),
                };
                state.start(receiver, sender, mode)?;
            }
        }
        Ok(())
    }

    /// Ends the worker threads. Call this before a receiver, chain or sink changes, because each worker has a copy of
    /// them.
    fn stop_workers(&mut self) {
        self.flush();
        self.workers.stop(&mut self.pipeline);
    }

    /// Returns true while any receiver runs or still finishes its requests.
    pub(crate) fn has_receivers(&self) -> bool {
        self.pipeline.receivers.iter().any(ReceiverState::is_running)
    }

    /// Tells every receiver to finish its requests and end.
    pub(crate) fn stop_receivers(&mut self) {
        for state in &mut self.pipeline.receivers {
            state.stop();
        }
    }

    /// Notes that a receiver called `name` has ended, and removes the state of those that have no successor.
    pub(crate) fn receiver_ended(&mut self, name: &str) {
        self.stop_workers();
        if let Some(index) = self.pipeline.receiver_index(name) {
            self.pipeline.receivers[index].count_ended_task();
        }
        for mut removed in self.pipeline.receivers.extract_if(.., |state| state.has_stopped()) {
            for (_, chain) in removed.chains() {
                self.summary.lost += chain.log_summary();
            }
            self.summary.lost += removed.lost();
        }
    }

    /// Returns true if no sink can ever deliver again, as when the only one writes to a closed pipe.
    pub(crate) fn are_all_sinks_closed(&self) -> bool {
        self.pipeline.sinks.iter().all(|sink| sink.output.has_reader_left())
    }

    /// Lets the sinks deliver what they hold, until `deadline` at the latest, and returns the totals of the run.
    pub(crate) fn close(mut self, deadline: Instant) -> DeliverySummary {
        self.stop_workers();
        // All sinks start to drain before the wait for the first one.
        for sink in &self.pipeline.sinks {
            sink.output.drain();
        }

        let mut summary = self.summary;
        for (_, chain) in self.pipeline.chains() {
            summary.lost += chain.log_summary();
        }
        for sink in self.pipeline.sinks {
            summary.add(&sink.output.close(deadline));
        }
        for thread in self.draining_sinks {
            if let Ok(counts) = thread.join() {
                summary.add(&counts);
            }
        }
        // This comes last, because by now a receiver that still waited for room has counted what it held.
        for state in &self.pipeline.receivers {
            summary.lost += state.lost();
        }
        summary
    }
}
