//! The environment that the embedding program gives a guest: the node, the backend of its calls, and its state.
//!
//! A *guest* is a running WebAssembly module.

use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};

use ccrt_capabilities::{CapabilityBackend, SharedGuestState, SharedTable, SystemBackend};
use ccrt_system::{Host, lock};

/// The parts of a guest's settings that come from the embedding program, and not from the operator.
///
/// The default is the real node, with an empty state.
#[derive(Clone)]
pub struct HostContext {
    /// The node that the guest sees: its host name, its topology, and where its `/proc` and `/sys` are.
    pub host: Arc<Host>,
    /// The backend that carries out the guest's granted calls to programs, servers and native collectors.
    pub backend: Arc<dyn CapabilityBackend>,
    /// The guest's key-value state. With `None`, the guest starts with an empty state of its own, in memory.
    pub state: Option<SharedGuestState>,
    /// The tables among which the guest's grants choose.
    pub tables: Vec<SharedTable>,
    /// True if the guest is only being tried, so that the tables which it publishes must not change.
    pub is_trial: bool,
    /// The environment for a test of the guest. It is `None` in production.
    pub test_environment: Option<Arc<TestEnvironment>>,
}

impl Default for HostContext {
    fn default() -> Self {
        Self {
            host: Arc::default(),
            backend: Arc::new(SystemBackend::default()),
            state: None,
            tables: Vec::new(),
            is_trial: false,
            test_environment: None,
        }
    }
}

impl HostContext {
    /// Returns the context for a guest that must have no effect on `state` or on any table.
    #[must_use]
    pub fn for_trial(self, state: Option<&SharedGuestState>) -> Self {
        Self { state: state.map(SharedGuestState::copy_in_memory), is_trial: true, ..self }
    }

    /// Returns the time that the guest sees, in nanoseconds since 1970.
    pub(crate) fn now(&self) -> i64 {
        match &self.test_environment {
            Some(test_environment) => test_environment.time(),
            None => ccrt_system::now(),
        }
    }
}

/// The simulated clock and the captured log that make a guest's run repeatable and isolated in a test.
///
/// The wall clock moves only when it is set, random numbers are fixed, every file is below the root of
/// [`HostContext::host`], and the guest's log is collected here.
#[derive(Debug, Default)]
pub struct TestEnvironment {
    /// The guest's wall clock, in nanoseconds since 1970.
    time: AtomicI64,
    log: Mutex<Vec<String>>,
}

impl TestEnvironment {
    /// Sets the guest's wall clock, in nanoseconds since 1970.
    pub fn set_time(&self, time: i64) {
        self.time.store(time, Ordering::Relaxed);
    }

    /// Returns the guest's wall clock, in nanoseconds since 1970.
    pub fn time(&self) -> i64 {
        self.time.load(Ordering::Relaxed)
    }

    /// Removes and returns the lines that were logged by and about the guest, including backtraces.
    pub fn take_log(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.log))
    }

    pub(crate) fn append_to_log(&self, line: String) {
        lock(&self.log).push(line);
    }
}
