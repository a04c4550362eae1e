//! Decides whether the sinks can take a payload, which is the messages that a receiver has got in one piece.
//!
//! A sink's backlog is the messages that wait for its modules, and its queue has those that wait for its peer.

use ccrt_sinks::{SinkCapacity, SinkHandle};

use super::sink_stage::SinkStage;

/// A sink's ability to take more messages at present.
#[derive(Clone, Copy)]
struct SinkReadiness {
    queue: SinkCapacity,
    /// True if the sink's backlog is old or full.
    is_behind: bool,
}

/// Admits a payload, and returns the names of the sinks that have no room for it. `None` means that its sender must
/// wait.
///
/// Each of the other sinks then takes the whole payload, even beyond its capacity.
pub(super) fn admit(sinks: &[SinkStage<SinkHandle>], is_durable: bool) -> Option<Vec<String>> {
    let mut open_sinks = Vec::with_capacity(sinks.len());
    let mut full_sinks = Vec::new();
    let has_ordinary_sink = sinks.iter().any(|sink| !sink.output.takes_only_addressed());
    for sink in sinks {
        // A sink that has closed has no capacity, and doesn't affect the admission.
        let Some(queue) = sink.output.capacity() else { continue };
        // A sink for notifications takes almost nothing, so its room is no reason to lose what the others can't take.
        if is_durable || !has_ordinary_sink || !sink.output.takes_only_addressed() {
            open_sinks.push(SinkReadiness { queue, is_behind: sink.chain.is_behind() });
        }
        if queue.is_full || sink.chain.is_full() {
            full_sinks.push(sink.name.clone());
        }
    }
    can_admit(&open_sinks, is_durable).then_some(full_sinks)
}

/// Returns true if these sinks can take a payload now.
///
/// A sender waits for a sink whose peer is only slow. It doesn't wait for a failing peer or for slow modules while
/// another sink is ready. A sender that asks for durability waits for every sink.
fn can_admit(sinks: &[SinkReadiness], is_durable: bool) -> bool {
    let is_ready = |sink: &SinkReadiness| !sink.queue.is_full && !sink.is_behind;
    if is_durable {
        return sinks.iter().all(|sink| is_ready(sink) && sink.queue.can_deliver_or_spool);
    }
    let has_slow_peer = sinks.iter().any(|sink| sink.queue.is_full && sink.queue.is_working);
    !has_slow_peer && sinks.iter().any(is_ready)
}
