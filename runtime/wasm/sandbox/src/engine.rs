//! The machinery that all guests (running WebAssembly modules) of one sandbox share.

use wasmtime::Engine;
use wasmtime::component::Linker;

use crate::compile::new_engine;
use crate::host::{self, GuestHostState};
use crate::watchdog::DeadlineWatchdog;

/// The machinery that compiled modules need to run, which all guests of one sandbox share: the wasmtime engine, the
/// host's functions, and the threads for deadlines and I/O.
pub(crate) struct SandboxEngine {
    pub(crate) wasmtime: Engine,
    /// The functions that guests can import.
    pub(crate) linker: Linker<GuestHostState>,
    pub(crate) watchdog: DeadlineWatchdog,
    /// The runtime for guests' timers and sockets. Left to itself, WASI would start a thread for each core.
    pub(crate) io_runtime: tokio::runtime::Runtime,
}

impl SandboxEngine {
    pub(crate) fn start() -> wasmtime::Result<Self> {
        let engine = new_engine()?;
        let mut linker = Linker::new(&engine);
        host::add_to_linker(&mut linker)?;

        let io_runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("sandbox-io")
            .enable_all()
            .build()?;
        let watchdog = DeadlineWatchdog::start(engine.clone())?;
        Ok(Self { wasmtime: engine, linker, watchdog, io_runtime })
    }
}
