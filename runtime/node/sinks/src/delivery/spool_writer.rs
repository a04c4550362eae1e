//! Runs the thread that moves a sink's messages from its queue (in memory) to its spool (on disk).
//!
//! Such a move is called a spill.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::buffer::SinkBuffer;

/// The time after which a spool that is full or failing is tried again.
const SPILL_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Starts the spool writer of `buffer`, if the sink has a spool. The thread ends when the buffer is closed.
pub(super) fn start_spool_writer(buffer: &Arc<SinkBuffer>) {
    if buffer.policy.spool.is_none() {
        return;
    }
    let thread_buffer = Arc::clone(buffer);
    let spawned = thread::Builder::new().name("spool".into()).spawn(move || spill_until_closed(&thread_buffer));
    if spawned.is_err() {
        tracing::error!("sink {}: can't start the thread for its spool", buffer.sink_name);
    }
}

fn spill_until_closed(buffer: &SinkBuffer) {
    let mut not_before = Instant::now();
    while let Some(request) = buffer.wait_for_spill(not_before) {
        if !buffer.spill(request) {
            not_before = Instant::now() + SPILL_RETRY_INTERVAL;
        }
    }
}
