//! Makes running guests check their deadlines.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

pub(crate) const TICK: Duration = Duration::from_millis(10);

/// Advances the engine's epoch, but only while a guest runs: an idle agent must not wake the CPU.
pub(crate) struct Watchdog {
    calls: Arc<AtomicUsize>,
    thread: Thread,
}

/// Keeps the watchdog awake.
pub(crate) struct Awake<'a>(&'a AtomicUsize);

impl Watchdog {
    pub(crate) fn start(engine: Engine) -> std::io::Result<Self> {
        let calls = Arc::new(AtomicUsize::new(0));
        let watched = Arc::downgrade(&calls);
        let tick = move || {
            while let Some(calls) = watched.upgrade().map(|calls| calls.load(Ordering::Acquire)) {
                if calls == 0 {
                    thread::park();
                }
                thread::sleep(TICK);
                engine.increment_epoch();
            }
        };
        Ok(Self { calls, thread: thread::Builder::new().name("watchdog".into()).spawn(tick)?.thread().clone() })
    }

    pub(crate) fn wake(&self) -> Awake<'_> {
        if self.calls.fetch_add(1, Ordering::AcqRel) == 0 {
            self.thread.unpark();
        }
        Awake(&self.calls)
    }
}

impl Drop for Awake<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        drop(std::mem::take(&mut self.calls));
        self.thread.unpark();
    }
}
