//! The host's side of one instance: the data that its calls work on, and in the submodules the functions it can call.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

mod capabilities;
mod imports;
mod memory;
mod tables;
mod wasi;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ccrt_capabilities::{GuestCapabilities, GuestTables, SharedGuestState};
use wasmtime::component::{HasSelf, Linker};

use self::memory::GuestMemoryLimiter;
use self::wasi::GuestWasiState;
use crate::log::GuestLog;
use crate::registry::GuestSeriesRegistry;
use crate::{GuestLimits, GuestSettings, HostContext, bindings};

/// Adds every function that a guest may import to `linker`.
pub(crate) fn add_to_linker(linker: &mut Linker<GuestHostState>) -> wasmtime::Result<()> {
    wasi::add_to_linker(linker)?;
    bindings::Everything::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

/// The part of the host's data that survives a restart, so that each instance of a guest hands it on to the next.
pub(crate) struct PersistentHostState {
    pub(crate) log: GuestLog,
    /// The counters that the guest keeps through `log.count`, by name.
    pub(crate) counters: BTreeMap<String, u64>,
    has_logged_refused_counter: bool,
    /// The number of calls that were refused for lack of a grant.
    pub(crate) denied_calls: u64,
    /// The guest's key-value state.
    pub(crate) guest_state: SharedGuestState,
    pub(crate) tables: GuestTables,
    capabilities: GuestCapabilities,
    context: HostContext,
}

impl PersistentHostState {
    pub(crate) fn new(settings: &GuestSettings) -> Self {
        let context = settings.context.clone();
        let is_test = context.test_environment.is_some();
        let capabilities =
            GuestCapabilities::new(settings.grants.clone(), context.backend.clone(), context.host.root(), is_test);
        let mut tables = GuestTables::new(&context.tables, &settings.grants);
        if context.is_trial {
            tables.discard_published_rows();
        }
        Self {
            log: GuestLog::new(&settings.name, context.test_environment.clone()),
            counters: BTreeMap::new(),
            has_logged_refused_counter: false,
            denied_calls: 0,
            guest_state: context.state.clone().unwrap_or_default(),
            tables,
            capabilities,
            context,
        }
    }
}

/// The host's data for one instance, kept in its wasmtime store. The functions that the guest imports are methods of
/// this type.
pub(crate) struct GuestHostState {
    pub(crate) persistent: PersistentHostState,
    wasi: GuestWasiState,
    pub(crate) memory_limiter: GuestMemoryLimiter,
    pub(crate) registry: GuestSeriesRegistry,
    /// The most bytes that one call to the host may return to the guest.
    input_limit: usize,
    /// The most bytes in the guest's key-value state.
    state_limit: usize,
    /// The time at which the current or latest call of the guest began.
    pub(crate) call_began: Instant,
    /// The wall time that this call may take.
    pub(crate) call_deadline: Duration,
}

impl GuestHostState {
    pub(crate) fn new(persistent: PersistentHostState, limits: &GuestLimits) -> Self {
        Self {
            wasi: GuestWasiState::new(&persistent.log, persistent.context.test_environment.as_ref()),
            memory_limiter: GuestMemoryLimiter::new(limits.memory),
            registry: GuestSeriesRegistry::new(limits.series),
            input_limit: limits.input,
            state_limit: limits.state,
            call_began: Instant::now(),
            call_deadline: Duration::ZERO,
            persistent,
        }
    }

    /// Returns the time until the deadline of the current call, which is zero once that has passed.
    pub(crate) fn time_left(&self) -> Duration {
        self.call_deadline.saturating_sub(self.call_began.elapsed())
    }
}
