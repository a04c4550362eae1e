//! The WASI that ordinary toolchains expect. A guest gets clocks, random numbers, stdout and stderr, and no files,
//! sockets or environment.
//!
//! WASI is WebAssembly's standard system interface. A *guest* is a running WebAssembly module, and an *instance* is one
//! run of it, which a fault such as a trap ends.

mod stdio;

use std::sync::Arc;
use std::time::Duration;

use wasmtime::Result;
use wasmtime::component::{HasSelf, Linker, Resource, ResourceTable};
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::p2::DynPollable;
use wasmtime_wasi::p2::bindings::clocks::monotonic_clock;
use wasmtime_wasi::{Deterministic, HostWallClock, WasiCtx, WasiCtxView, WasiView};

use self::stdio::GuestStdioStream;
use super::GuestHostState;
use crate::TestEnvironment;
use crate::bindings::log::Level;
use crate::log::GuestLog;
use crate::watchdog::EPOCH_TICK;

/// The most WASI resources, such as streams and timers, that an instance may hold at once.
const MAX_RESOURCES: usize = 10_000;

/// The most random bytes that a guest may ask for in one call.
const MAX_RANDOM_BYTES: u64 = 1 << 20;

/// The number of bytes after which the random numbers in a test repeat.
const TEST_RANDOM_CYCLE_BYTES: usize = 4099;

/// The data that wasmtime's WASI keeps for one instance.
pub(super) struct GuestWasiState {
    context: WasiCtx,
    resources: ResourceTable,
}

impl GuestWasiState {
    /// Connects stdout and stderr to `log`. A test environment fixes the wall clock and the random numbers.
    pub(super) fn new(log: &GuestLog, test_environment: Option<&Arc<TestEnvironment>>) -> Self {
        let mut builder = WasiCtx::builder();
        builder.stdout(GuestStdioStream::new(log.clone(), Level::Info));
        builder.stderr(GuestStdioStream::new(log.clone(), Level::Warn));
        builder.max_random_size(MAX_RANDOM_BYTES);
        builder.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);

        if let Some(test_environment) = test_environment {
            let mut generator = fastrand::Rng::with_seed(1);
            builder.wall_clock(TestWallClock(test_environment.clone()));
            builder.secure_random(repeating_random(&mut generator));
            builder.insecure_random(repeating_random(&mut generator));
            builder.insecure_random_seed(1);
        }

        let mut resources = ResourceTable::new();
        resources.set_max_capacity(MAX_RESOURCES);
        Self { context: builder.build(), resources }
    }
}

/// Returns a source of random numbers that cycles through bytes from `generator`.
fn repeating_random(generator: &mut fastrand::Rng) -> Deterministic {
    Deterministic::new((0..TEST_RANDOM_CYCLE_BYTES).map(|_| generator.u8(..)).collect())
}

/// Adds WASI to `linker`, with [`GuestHostState`]'s monotonic clock in place of wasmtime's.
pub(super) fn add_to_linker(linker: &mut Linker<GuestHostState>) -> Result<()> {
    wasmtime_wasi::p2::add_to_linker_sync(linker)?;
    monotonic_clock::add_to_linker::<_, HasSelf<_>>(linker.allow_shadowing(true), |state| state)
}

impl WasiView for GuestHostState {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi.context, table: &mut self.wasi.resources }
    }
}

/// This is wasmtime's monotonic clock, except that every timer fires soon after the call's deadline at the latest. The
/// watchdog can't interrupt a guest that sleeps.
impl monotonic_clock::Host for GuestHostState {
    fn now(&mut self) -> Result<u64> {
        self.clocks().now()
    }

    fn resolution(&mut self) -> Result<u64> {
        self.clocks().resolution()
    }

    fn subscribe_instant(&mut self, when: u64) -> Result<Resource<DynPollable>> {
        let nanoseconds = when.saturating_sub(self.now()?);
        self.subscribe_duration(nanoseconds)
    }

    fn subscribe_duration(&mut self, nanoseconds: u64) -> Result<Resource<DynPollable>> {
        let longest = self.time_left() + 2 * EPOCH_TICK;
        let longest_nanoseconds = longest.as_nanos().try_into().unwrap_or(u64::MAX);
        self.clocks().subscribe_duration(nanoseconds.min(longest_nanoseconds))
    }
}

/// The wall clock that a guest sees in a test. It shows the time that the test has set, so that the guest's output is
/// repeatable.
struct TestWallClock(Arc<TestEnvironment>);

impl HostWallClock for TestWallClock {
    fn resolution(&self) -> Duration {
        Duration::from_nanos(1)
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.time().try_into().unwrap_or(0))
    }
}
