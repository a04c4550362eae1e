//! WASI for ordinary toolchains: clocks, random numbers and a log, and nothing else.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use ccrt_system::lock;
use wasmtime::Result;
use wasmtime::component::{HasSelf, Linker, Resource, ResourceTable};
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::clocks::WasiClocksView;
use wasmtime_wasi::p2::bindings::clocks::monotonic_clock;
use wasmtime_wasi::p2::{DynPollable, OutputStream, Pollable, StreamResult};
use wasmtime_wasi::{Deterministic, HostWallClock, WasiCtx, WasiCtxView, WasiView};

use crate::TestEnvironment;
use crate::bindings::log::Level;
use crate::host::HostState;
use crate::log::GuestLog;
use crate::watchdog::TICK;

const MAX_RESOURCES: usize = 10_000;
const MAX_RANDOM_BYTES: u64 = 1 << 20;
const MAX_LINE_BYTES: usize = 4096;

pub(crate) struct Wasi {
    context: WasiCtx,
    resources: ResourceTable,
}

impl Wasi {
    pub(crate) fn new(log: &GuestLog, rehearsal: Option<&Arc<TestEnvironment>>) -> Self {
        let stream = |level| LogStream(Arc::new(Mutex::new(Lines { log: log.clone(), level, unfinished: Vec::new() })));
        let mut builder = WasiCtx::builder();
        builder.stdout(stream(Level::Info)).stderr(stream(Level::Warn)).max_random_size(MAX_RANDOM_BYTES);
        builder.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
        if let Some(rehearsal) = rehearsal {
            let mut random = fastrand::Rng::with_seed(1);
            let mut fixed = || Deterministic::new(std::iter::repeat_with(|| random.u8(..)).take(4099).collect());
            builder
                .wall_clock(StillClock(rehearsal.clone()))
                .secure_random(fixed())
                .insecure_random(fixed())
                .insecure_random_seed(1);
        }
        let mut resources = ResourceTable::new();
        resources.set_max_capacity(MAX_RESOURCES);
        Self { context: builder.build(), resources }
    }
}

pub(crate) fn add_to_linker(linker: &mut Linker<HostState>) -> Result<()> {
    wasmtime_wasi::p2::add_to_linker_sync(linker)?;
    monotonic_clock::add_to_linker::<_, HasSelf<_>>(linker.allow_shadowing(true), |state| state)
}

impl WasiView for HostState {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi.context, table: &mut self.wasi.resources }
    }
}

/// Epochs can't interrupt a guest that sleeps, so no timer runs much past the deadline.
impl monotonic_clock::Host for HostState {
    fn now(&mut self) -> Result<u64> {
        self.clocks().now()
    }

    fn resolution(&mut self) -> Result<u64> {
        self.clocks().resolution()
    }

    fn subscribe_instant(&mut self, when: u64) -> Result<Resource<DynPollable>> {
        let duration = when.saturating_sub(self.now()?);
        self.subscribe_duration(duration)
    }

    fn subscribe_duration(&mut self, duration: u64) -> Result<Resource<DynPollable>> {
        let longest = (self.time_left() + 2 * TICK).as_nanos().try_into().unwrap_or(u64::MAX);
        self.clocks().subscribe_duration(duration.min(longest))
    }
}

struct StillClock(Arc<TestEnvironment>);

impl HostWallClock for StillClock {
    fn resolution(&self) -> Duration {
        Duration::from_nanos(1)
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.time().try_into().unwrap_or(0))
    }
}

struct Lines {
    log: GuestLog,
    level: Level,
    unfinished: Vec<u8>,
}

impl Lines {
    fn finish_line(&mut self) {
        if !self.unfinished.trim_ascii().is_empty() {
            self.log.guest_says(self.level, String::from_utf8_lossy(&self.unfinished).trim_end());
        }
        self.unfinished.clear();
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        self.finish_line();
    }
}

/// A guest's stdout or stderr.
#[derive(Clone)]
struct LogStream(Arc<Mutex<Lines>>);

impl LogStream {
    fn append(&self, bytes: &[u8]) {
        let mut lines = lock(&self.0);
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let room = MAX_LINE_BYTES - lines.unfinished.len();
            lines.unfinished.extend_from_slice(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                lines.finish_line();
            }
        }
    }
}

impl IsTerminal for LogStream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for LogStream {
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[async_trait::async_trait]
impl Pollable for LogStream {
    async fn ready(&mut self) {}
}

impl OutputStream for LogStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.append(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(1 << 16)
    }
}

impl tokio::io::AsyncWrite for LogStream {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<std::io::Result<usize>> {
        self.append(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
