//! Lets the adapter's threads block on futures and timers, and wakes them when the adapter stops.

use std::time::Duration;

use ccrt_network::ShutdownSignal;
use tokio::runtime::Handle;

/// The error of a wait that was interrupted because the adapter stops. A thread passes it up, and ends.
pub(crate) struct AdapterStopping;

/// A handle with which a thread outside Tokio waits for something, unless the adapter stops first.
#[derive(Clone)]
pub(crate) struct InterruptibleWaiter {
    pub(crate) runtime: &'static Handle,
    pub(crate) shutdown: ShutdownSignal,
}

impl InterruptibleWaiter {
    /// Blocks this thread until `future` completes, and returns the future's output.
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> Result<T, AdapterStopping> {
        self.runtime.block_on(self.shutdown.unless_requested(future)).ok_or(AdapterStopping)
    }

    pub(crate) fn sleep(&self, duration: Duration) -> Result<(), AdapterStopping> {
        // The timer is created in an async block, because creating it needs the runtime's context.
        self.block_on(async { tokio::time::sleep(duration).await })
    }
}
