//! Gives the processors of all chains their ticks and their last flush, and closes the aggregators' windows in time.
//!
//! A chain is what one configuration key `process_messages` sets up. A tick is a processor's periodic call, and a flush
//! makes it give up the results that it holds back.

use std::time::Instant;

use super::Router;
use super::flow::{BatchContext, FlowMarker};
use super::receiver_state::ReceiverState;
use crate::aggregates::MessageOrigin;
use crate::isolation::ChainStage;
use crate::topology::PlannedPeers;

/// The groups of stages that a stop empties one after the other, since the last results of each pass the later ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StopPhase {
    /// The chains that receivers have for particular hosts.
    HostChains,
    ReceiverChains,
    Aggregators,
    RouterChain,
    SinkChains,
}

impl StopPhase {
    pub(crate) const ALL: [Self; 5] =
        [Self::HostChains, Self::ReceiverChains, Self::Aggregators, Self::RouterChain, Self::SinkChains];
}

/// The context of a sink's chain that lets its timers' results exceed the queue's capacity. They stand for messages that
/// the sink has accepted.
pub(super) const MAY_EXCEED_CAPACITY: bool = true;

impl Router {
    /// Returns the context for what the timers of a receiver's chains give.
    pub(super) fn received_context(&self) -> BatchContext {
        BatchContext::local(MessageOrigin::Received, self.interval_time)
    }

    /// Returns the context for what the timers of the router's chain give.
    fn collected_context(&self) -> BatchContext {
        BatchContext::local(MessageOrigin::Collected, self.interval_time)
    }

    /// Returns when a chain wants its next tick or a window closes, or `None` if neither is to come.
    pub(super) fn next_timer(&self) -> Option<Instant> {
        if self.is_stopping {
            return None;
        }
        let pipeline = &self.pipeline;
        let upstream = pipeline.receivers.iter().flat_map(ReceiverState::chains).chain([&pipeline.chain]);
        let sinks = pipeline.sinks.iter().chain(&pipeline.removed_sinks);
        let ticks =
            upstream.filter_map(|chain| chain.next_tick()).chain(sinks.filter_map(|sink| sink.chain.next_tick()));
        ticks.chain(pipeline.aggregates.time_until_closing().map(|wait| Instant::now() + wait)).min()
    }

    /// Begins the ticks that are due, and closes the windows that are. The caller takes the results.
    pub(super) fn run_timers(&mut self) {
        self.forward();
        let received = self.received_context();
        for chain in self.pipeline.receivers.iter_mut().flat_map(ReceiverState::chains_mut) {
            chain.tick(&received);
        }
        self.pipeline.chain.tick(&self.collected_context());
        for sink in self.pipeline.sinks.iter_mut().chain(&mut self.pipeline.removed_sinks) {
            sink.chain.tick(&MAY_EXCEED_CAPACITY);
        }
        if let Some(now) = self.pipeline.aggregates.take_due_windows() {
            self.pipeline.route_marker(FlowMarker::WindowsDue(now));
        }
    }

    /// Sends on what the inline chains hold back that a reload is about to replace.
    pub(super) fn flush_replaced_chains(&mut self, replaces_router_chain: bool, peers: &PlannedPeers) {
        let received = self.received_context();
        for planned in &peers.receivers {
            let Some(index) = self.pipeline.receiver_index(&planned.name) else { continue };
            if planned.new_host_chains.is_some() {
                for chain in self.pipeline.receivers[index].host_chains_mut() {
                    chain.flush_inline(&received);
                }
                self.pipeline.take_results();
            }
            if planned.new_chain.is_some() {
                self.pipeline.receivers[index].chain.flush_inline(&received);
            }
        }
        if replaces_router_chain {
            self.pipeline.chain.flush_inline(&self.collected_context());
        }
        for sink in &mut self.pipeline.sinks {
            if peers.sinks.iter().any(|planned| planned.name == sink.name && planned.new_chain.is_some()) {
                sink.chain.flush_inline(&MAY_EXCEED_CAPACITY);
            }
        }
        self.pipeline.take_results();
    }

    /// Ends the ticks, and flushes the stages of `phase`. With `closes_all_windows`, no window waits for its grace.
    pub(crate) fn begin_stop_phase(&mut self, phase: StopPhase, closes_all_windows: bool) {
        self.is_stopping = true;
        self.flush();
        let received = self.received_context();
        match phase {
            StopPhase::HostChains => {
                for chain in self.pipeline.receivers.iter_mut().flat_map(ReceiverState::host_chains_mut) {
                    chain.flush(&received);
                }
            }
            StopPhase::ReceiverChains => {
                for receiver in &mut self.pipeline.receivers {
                    receiver.chain.flush(&received);
                }
            }
            StopPhase::Aggregators => {
                let now = if closes_all_windows { i64::MAX } else { ccrt_system::now() };
                self.pipeline.route_marker(FlowMarker::WindowsDue(now));
            }
            StopPhase::RouterChain => self.pipeline.chain.flush(&self.collected_context()),
            StopPhase::SinkChains => {
                for sink in self.pipeline.sinks.iter_mut().chain(&mut self.pipeline.removed_sinks) {
                    sink.chain.flush(&MAY_EXCEED_CAPACITY);
                }
            }
        }
    }

    /// Lets the flushes of `phase` overtake the backlogs. Returns true while one of those flushes is unfinished.
    pub(crate) fn skip_backlogs(&mut self, phase: StopPhase) -> bool {
        fn skip<C: Clone + PartialEq + Send + 'static, M>(chain: &mut ChainStage<C, M>) -> usize {
            chain.skip_backlog();
            usize::from(chain.is_calling_timers())
        }
        let pipeline = &mut self.pipeline;
        let unfinished: usize = match phase {
            StopPhase::HostChains => {
                pipeline.receivers.iter_mut().flat_map(ReceiverState::host_chains_mut).map(skip).sum()
            }
            StopPhase::ReceiverChains => pipeline.receivers.iter_mut().map(|receiver| skip(&mut receiver.chain)).sum(),
            StopPhase::Aggregators => 0,
            StopPhase::RouterChain => skip(&mut pipeline.chain),
            StopPhase::SinkChains => {
                pipeline.sinks.iter_mut().chain(&mut pipeline.removed_sinks).map(|sink| skip(&mut sink.chain)).sum()
            }
        };
        unfinished > 0
    }

    /// Returns true if the stages of `phase` have no more results to give.
    pub(crate) fn has_finished(&self, phase: StopPhase) -> bool {
        let pipeline = &self.pipeline;
        match phase {
            StopPhase::HostChains => pipeline.receivers.iter().all(ReceiverState::are_host_chains_idle),
            StopPhase::ReceiverChains => pipeline.receivers.iter().all(ReceiverState::is_idle),
            StopPhase::Aggregators => pipeline.chain.is_idle() && pipeline.aggregates.is_idle(),
            StopPhase::RouterChain => pipeline.chain.is_idle(),
            StopPhase::SinkChains => {
                pipeline.sinks.iter().chain(&pipeline.removed_sinks).all(|sink| sink.chain.is_idle())
            }
        }
    }
}
