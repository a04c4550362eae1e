//! What surrounds a guest.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use ccrt_capabilities::{CapabilityBackend, SharedGuestState, SystemBackend};
use ccrt_system::Host;
use ccrt_system::lock;

/// The node that a guest sees, and what its grants lead to.
#[derive(Clone)]
pub struct HostContext {
    /// The topology, the host name, `/proc` and `/sys`.
    pub host: Arc<Host>,
    /// Programs, servers and native collectors.
    pub outside: Arc<dyn CapabilityBackend>,
    /// Its state. Without one, it starts with an empty state of its own.
    pub state: Option<SharedGuestState>,
    /// Set in tests of the guest.
    pub rehearsal: Option<Arc<TestEnvironment>>,
}

impl Default for HostContext {
    fn default() -> Self {
        Self { host: Arc::default(), outside: Arc::new(SystemBackend::default()), state: None, rehearsal: None }
    }
}

/// Makes a run repeatable and keeps it to itself: the wall clock stands still, random numbers are
/// fixed, every file is below the host's root, and the log is kept here.
#[derive(Debug, Default)]
pub struct TestEnvironment {
    time: AtomicI64,
    log: Mutex<Vec<String>>,
}

impl TestEnvironment {
    /// Sets the wall clock, in nanoseconds since 1970.
    pub fn set_time(&self, time: i64) {
        self.time.store(time, Relaxed);
    }

    /// The wall clock.
    pub fn time(&self) -> i64 {
        self.time.load(Relaxed)
    }

    /// Removes and returns the lines that were logged, backtraces included.
    pub fn take_log(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.log))
    }

    pub(crate) fn record(&self, line: String) {
        lock(&self.log).push(line);
    }
}
