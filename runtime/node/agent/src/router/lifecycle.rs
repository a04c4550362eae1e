//! Starts, replaces and stops the router's receivers and sinks.
//!
//! A chain is what one configuration key `process_messages` sets up: the rules and modules of the router, of a receiver
//! or of a sink.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_config::ConfigError;
use ccrt_sinks::SinkNames;

use super::Router;
use super::receiver_state::ReceiverState;
use super::shared::ReceiverSender;
use super::sink_stage::{SinkChain, SinkStage};
use super::timers::MAY_EXCEED_CAPACITY;
use crate::router_config::RouterConfig;
use crate::run::{DeliverySummary, RunMode};
use crate::topology::{PlannedPeers, PlannedReceiver, PlannedSink};

/// The time that shutdown gives the threads of modules to end, once they have no more work.
const THREAD_END_TIMEOUT: Duration = Duration::from_millis(500);

impl Router {
    /// Switches to a configuration, at the start or for a reload. Call this between two batches.
    pub(crate) fn apply(
        &mut self,
        config: RouterConfig,
        peers: PlannedPeers,
        mode: RunMode,
    ) -> Result<(), ConfigError> {
        self.stop_workers();
        self.flush_replaced_chains(config.new_chain.is_some(), &peers);
        self.pipeline.hostname = config.hostname;
        self.pipeline.interval_timestamp = config.interval_timestamp;
        self.max_forward = config.max_forward;
        if let Some(chain) = config.new_chain {
            self.pipeline.chain.replace(chain, &self.module_threads)?;
        }
        if let Some(aggregates) = config.new_aggregates {
            // Without an order, `--once` would print the aggregates as their threads happen to finish.
            self.pipeline.aggregates.keeps_order = mode == RunMode::Once;
            self.pipeline.aggregates.replace(aggregates, &self.module_threads, &mut self.pipeline.table)?;
        }
        self.pipeline.chain.returns_dropped = self.pipeline.aggregates.wants_samples();
        self.replace_sinks(peers.sinks)?;
        self.replace_receivers(peers.receivers, mode)?;
        self.remove_finished_peers(Instant::now());
        Ok(())
    }

    /// Starts the new sinks, each with the queue of its predecessor, and lets the removed ones drain.
    fn replace_sinks(&mut self, planned: Vec<PlannedSink>) -> Result<(), ConfigError> {
        let mut previous = std::mem::take(&mut self.pipeline.sinks);
        let names = SinkNames::new(planned.iter().map(|sink| sink.name.clone()).collect());
        for PlannedSink { name, new, new_chain } in planned {
            // A sink that comes back before its backlog is finished goes on behind that backlog, which keeps the order.
            previous.extend(self.pipeline.removed_sinks.extract_if(.., |removed| removed.name == name));

            let mut chain = SinkChain::new(format!("sink.{name}"));
            let mut handle = None;
            if let Some(position) = previous.iter().position(|sink| sink.name == name) {
                let running = previous.remove(position);
                chain = running.chain;
                handle = Some(running.output);
            }
            if let Some(new_chain) = new_chain {
                chain.replace(new_chain, &self.module_threads)?;
            }
            if let Some(sink) = new {
                handle = Some(sink.start(handle)?);
            }
            if let Some(mut output) = handle {
                output.set_sink_names(Arc::clone(&names));
                chain.max_backlog_bytes = output.queue_size();
                self.pipeline.sinks.push(SinkStage { name, chain, output });
            }
        }

        for thread in self.draining_sinks.extract_if(.., |thread| thread.is_finished()) {
            if let Ok(counts) = thread.join() {
                self.summary.add(&counts);
            }
        }
        for mut removed in previous {
            removed.chain.flush(&MAY_EXCEED_CAPACITY);
            self.pipeline.removed_sinks.push(removed);
        }
        self.pipeline.take_results();
        Ok(())
    }

    /// Starts the new receivers, and tells the replaced and removed ones to finish their requests.
    fn replace_receivers(&mut self, planned: Vec<PlannedReceiver>, mode: RunMode) -> Result<(), ConfigError> {
        for state in &mut self.pipeline.receivers {
            state.is_removed = !planned.iter().any(|receiver| *receiver.name == *state.name);
            if state.is_removed {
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
                state.chain.replace(chain, &self.module_threads)?;
            }
            if let Some(host_chains) = new_host_chains {
                self.summary.lost += state.replace_host_chains(host_chains, &self.module_threads)?;
            }
            if let Some(receiver) = new {
                let sender = ReceiverSender {
                    receiver_name: name.into(),
                    events: self.sender.clone(),
                    router: self.shared.clone(),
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

    /// Notes that a receiver called `name` has ended.
    pub(crate) fn receiver_ended(&mut self, name: &str) {
        if let Some(index) = self.pipeline.receiver_index(name) {
            self.pipeline.receivers[index].count_ended_task();
        }
    }

    /// Ends the receivers and sinks that a reload has removed. Each stays while messages wait for its modules.
    pub(super) fn remove_finished_peers(&mut self, now: Instant) {
        for mut stage in self.pipeline.removed_sinks.extract_if(.., |removed| removed.chain.is_idle()) {
            self.summary.lost += stage.chain.finish(now);
            self.draining_sinks.extend(stage.output.close_in_background());
        }

        let context = self.received_context();
        while self.pipeline.receivers.iter_mut().any(|receiver| receiver.flush_if_ended(&context)) {
            self.pipeline.take_results();
        }
        if self.pipeline.receivers.iter().any(ReceiverState::is_finished) {
            self.stop_workers();
            for mut removed in self.pipeline.receivers.extract_if(.., |state| state.is_finished()) {
                for chain in removed.chains_mut() {
                    self.summary.lost += chain.finish(now);
                }
                self.summary.lost += removed.lost();
            }
        }
    }

    /// Returns true if no sink can ever deliver again, as when the only one writes to a closed pipe.
    pub(crate) fn are_all_sinks_closed(&self) -> bool {
        self.pipeline.sinks.iter().all(|sink| sink.output.has_reader_left())
    }

    /// Lets the sinks deliver what they hold, for `timeout` at most, and returns the totals of the run.
    ///
    /// The messages that still wait for modules are saved for the next start.
    pub(crate) fn close(&mut self, timeout: Duration) -> DeliverySummary {
        self.pipeline.aggregates.keeps_order = false;
        self.take_results(Instant::now());
        self.stop_workers();
        self.receipts.abandon();
        self.pipeline.sinks.append(&mut self.pipeline.removed_sinks);
        // All sinks start to drain before the wait for the first one.
        for sink in &self.pipeline.sinks {
            sink.output.drain();
        }
        let deadline = Instant::now() + timeout;

        let mut summary = self.summary;
        summary.lost += self.save_backlogs();
        let thread_deadline = Instant::now() + THREAD_END_TIMEOUT;
        for chain in self.pipeline.upstream_chains() {
            summary.lost += chain.finish(thread_deadline);
        }
        for sink in &mut self.pipeline.sinks {
            summary.lost += sink.chain.finish(thread_deadline);
        }
        self.pipeline.aggregates.finish(&mut self.pipeline.table, thread_deadline);
        for sink in self.pipeline.sinks.drain(..) {
            summary.add(&sink.output.close(deadline));
        }
        for thread in self.draining_sinks.drain(..) {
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
