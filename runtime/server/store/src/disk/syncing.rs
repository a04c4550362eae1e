//! Syncs the store's log for the writes that wait, on the sync thread or on the ingest thread.
//!
//! Two syncs never overlap. The kernel reports a failure to only one of them, so the other would confirm lost samples.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use super::log::SampleLog;
use crate::error::StoreUnavailable;

/// A request for a sync. The callback learns whether all that was appended before the request is on disk.
pub(crate) type SyncCallback = Box<dyn FnOnce(Result<(), StoreUnavailable>) + Send>;

/// The ingest thread's means to get the log synced.
pub(crate) struct SyncRequester {
    log: Arc<SampleLog>,
    requests: Sender<SyncCallback>,
    /// The number of requests that the sync thread hasn't finished.
    unfinished: Arc<AtomicUsize>,
}

impl SyncRequester {
    /// Returns the requester, and the function for the sync thread. That function ends when the requester is dropped.
    pub(crate) fn new(log: Arc<SampleLog>) -> (Self, impl FnOnce() + Send + 'static) {
        let (sender, requests) = mpsc::channel();
        let unfinished = Arc::<AtomicUsize>::default();
        let requester = Self { log: log.clone(), requests: sender, unfinished: unfinished.clone() };
        (requester, move || serve_requests(&log, &requests, &unfinished))
    }

    /// Leaves the sync to the sync thread.
    pub(crate) fn request(&self, on_synced: SyncCallback) {
        self.unfinished.fetch_add(1, Ordering::Relaxed);
        // If the sync thread is gone, the callback is dropped, which tells the writer that nothing is safe.
        let _ = self.requests.send(on_synced);
    }

    /// Syncs on the calling thread, unless the sync thread is at work and so needs no waking.
    pub(crate) fn sync_now_unless_busy(&self, on_synced: SyncCallback) {
        if self.unfinished.load(Ordering::Acquire) == 0 {
            on_synced(self.log.sync());
        } else {
            self.request(on_synced);
        }
    }
}

/// Syncs `log` on request. All requests that arrive during one sync share the next one.
fn serve_requests(log: &SampleLog, requests: &Receiver<SyncCallback>, unfinished: &AtomicUsize) {
    while let Ok(first) = requests.recv() {
        let mut callbacks = vec![first];
        callbacks.extend(requests.try_iter());

        let result = log.sync();
        unfinished.fetch_sub(callbacks.len(), Ordering::Release);
        for callback in callbacks {
            callback(result.clone());
        }
    }
}
