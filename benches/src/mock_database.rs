//! A stand-in for the database that a relay's HTTP sink writes to.
//!
//! A relay is an agent that receives lines over HTTP and sends them on.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ccrt_network::{BodyBudget, ContentEncoding, Handler, Request, Response, reply};
use hyper::StatusCode;

/// A mock database that counts the lines which a relay posts to it, so that a benchmark knows when all have arrived. It
/// can also record the lines, and simulate an outage.
#[derive(Default)]
pub(crate) struct LineCountingDatabase {
    line_count: AtomicUsize,
    /// While this flag is `true`, every request is refused with status 502.
    is_down: AtomicBool,
    /// The accepted bodies since the recording began, or `None` if nothing is being recorded.
    recording: Mutex<Option<Vec<u8>>>,
}

impl LineCountingDatabase {
    /// Returns the number of lines that the database has accepted.
    pub(crate) fn line_count(&self) -> usize {
        self.line_count.load(Relaxed)
    }

    /// Begins or ends an outage.
    pub(crate) fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Relaxed);
    }

    pub(crate) fn start_recording(&self) {
        *self.lock_recording() = Some(Vec::new());
    }

    /// Ends the recording, and returns the lines that were accepted during it.
    pub(crate) fn finish_recording(&self) -> Vec<u8> {
        self.lock_recording().take().unwrap_or_default()
    }

    fn lock_recording(&self) -> MutexGuard<'_, Option<Vec<u8>>> {
        self.recording.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Handler for LineCountingDatabase {
    async fn handle(&self, request: &mut Request) -> Response {
        let max_bytes = 1 << 30;
        match BodyBudget::new(max_bytes, Duration::from_secs(60)).read(request, ContentEncoding::Identity).await {
            Ok(body) if !self.is_down.load(Relaxed) => {
                if let Some(recording) = self.lock_recording().as_mut() {
                    recording.extend_from_slice(&body);
                }
                self.line_count.fetch_add(memchr::memchr_iter(b'\n', &body).count(), Relaxed);
                reply(StatusCode::OK, "")
            }
            _ => reply(StatusCode::BAD_GATEWAY, ""),
        }
    }
}
