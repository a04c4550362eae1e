//! Makes guests (running WebAssembly modules) check their deadlines.
//!
//! Compiled guest code watches a counter of the engine's, the *epoch*, and calls back into the host whenever that has
//! advanced. The host then traps a guest that is past its deadline. The thread here advances the epoch.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// The time between two advances of the epoch, and so the precision of deadlines.
pub(crate) const EPOCH_TICK: Duration = Duration::from_millis(10);

/// A thread that advances the engine's epoch, but only while a guest runs, because an idle agent must not wake the CPU.
pub(crate) struct DeadlineWatchdog {
    /// The number of calls of guests that are in progress. The thread holds a weak reference, and ends when this strong
    /// one is dropped.
    running_calls: Arc<AtomicUsize>,
    thread: Thread,
}

/// A guard that counts as a call in progress, and so keeps the watchdog ticking until it is dropped.
pub(crate) struct WatchedCallGuard<'a> {
    running_calls: &'a AtomicUsize,
}

impl DeadlineWatchdog {
    pub(crate) fn start(engine: Engine) -> std::io::Result<Self> {
        let running_calls = Arc::new(AtomicUsize::new(0));
        let watched = Arc::downgrade(&running_calls);
        let handle = thread::Builder::new().name("watchdog".into()).spawn(move || advance_epochs(&engine, &watched))?;
        Ok(Self { running_calls, thread: handle.thread().clone() })
    }

    /// Announces a call of a guest, which lasts until the returned guard is dropped.
    pub(crate) fn watch_call(&self) -> WatchedCallGuard<'_> {
        if self.running_calls.fetch_add(1, Ordering::AcqRel) == 0 {
            self.thread.unpark();
        }
        WatchedCallGuard { running_calls: &self.running_calls }
    }
}

/// Runs the watchdog's thread until the watchdog is dropped.
fn advance_epochs(engine: &Engine, running_calls: &Weak<AtomicUsize>) {
    // The strong reference ends before the thread parks, or else the thread would keep itself alive.
    while let Some(count) = running_calls.upgrade().map(|calls| calls.load(Ordering::Acquire)) {
        if count == 0 {
            thread::park();
        }
        thread::sleep(EPOCH_TICK);
        engine.increment_epoch();
    }
}

impl Drop for WatchedCallGuard<'_> {
    fn drop(&mut self) {
        self.running_calls.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Drop for DeadlineWatchdog {
    fn drop(&mut self) {
        // The counter must be gone before the thread wakes, so that the thread ends rather than parks again.
        drop(std::mem::take(&mut self.running_calls));
        self.thread.unpark();
    }
}
