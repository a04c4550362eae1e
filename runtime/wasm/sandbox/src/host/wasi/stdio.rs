//! Turns what a guest (a running WebAssembly module) writes to stdout and stderr into lines of the operator's log.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use ccrt_system::lock;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::bindings::log::Level;
use crate::log::GuestLog;

/// The length at which a line is cut.
const MAX_LINE_BYTES: usize = 4096;

/// The most bytes that a guest may pass in one write.
const MAX_WRITE_BYTES: usize = 1 << 16;

/// The line buffer of one stream, which logs each line when it is complete or when the buffer is dropped.
struct GuestStdioBuffer {
    log: GuestLog,
    level: Level,
    unfinished_line: Vec<u8>,
}

impl GuestStdioBuffer {
    /// Logs the line unless it is blank, and starts the next one.
    fn finish_line(&mut self) {
        if !self.unfinished_line.trim_ascii().is_empty() {
            self.log.write_from_guest(self.level, String::from_utf8_lossy(&self.unfinished_line).trim_end());
        }
        self.unfinished_line.clear();
    }
}

impl Drop for GuestStdioBuffer {
    fn drop(&mut self) {
        self.finish_line();
    }
}

/// A guest's stdout or stderr, which sends what the guest prints to the operator's log. It is always ready and never
/// fails. Clones write to the same buffer.
#[derive(Clone)]
pub(super) struct GuestStdioStream {
    buffer: Arc<Mutex<GuestStdioBuffer>>,
}

impl GuestStdioStream {
    /// Returns a stream whose lines go to `log` at `level`.
    pub(super) fn new(log: GuestLog, level: Level) -> Self {
        let buffer = GuestStdioBuffer { log, level, unfinished_line: Vec::new() };
        Self { buffer: Arc::new(Mutex::new(buffer)) }
    }

    fn append(&self, bytes: &[u8]) {
        let mut buffer = lock(&self.buffer);
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let capacity_left = MAX_LINE_BYTES - buffer.unfinished_line.len();
            buffer.unfinished_line.extend_from_slice(&piece[..piece.len().min(capacity_left)]);
            if piece.ends_with(b"\n") {
                buffer.finish_line();
            }
        }
    }
}

impl IsTerminal for GuestStdioStream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for GuestStdioStream {
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[async_trait::async_trait]
impl Pollable for GuestStdioStream {
    async fn ready(&mut self) {}
}

impl OutputStream for GuestStdioStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.append(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_WRITE_BYTES)
    }
}

impl tokio::io::AsyncWrite for GuestStdioStream {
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
