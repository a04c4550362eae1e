//! Makes calls that may never return, such as `statfs` on a dead mount, without blocking the caller for good.

use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// The most calls of one guard that may be stuck at once.
const MAX_STUCK_CALLS: usize = 8;

/// A closure that runs on the guard's thread. It makes one call, and sends the result back.
type GuardedCall = Box<dyn FnOnce() + Send>;

/// The reason why a guarded call has no result.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockedCallError {
    /// The call hasn't returned within this time.
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    /// The call wasn't made, because an earlier one with its key, or too many others, haven't returned.
    #[error("an earlier call still hasn't returned")]
    EarlierCallStuck,
    /// The call wasn't made, because no thread could be started.
    #[error("can't start a thread")]
    NoThread,
}

/// A runner for calls that may block for ever. It makes each on another thread, and stops waiting after a timeout.
///
/// The kernel gives no way to end such a call. So there is at most one stuck thread for each key, and
/// that thread ends when its call does.
#[derive(Debug, Default)]
pub struct TimeoutGuard {
    /// The thread for the next call. `None` means that one has to be started.
    idle_thread: Option<GuardThread>,
    stuck_calls: Vec<StuckCall>,
}

/// The thread on which a [`TimeoutGuard`] makes its calls, one after another. It ends once `calls` is dropped and its
/// current call has returned.
#[derive(Debug)]
struct GuardThread {
    calls: Sender<GuardedCall>,
    handle: JoinHandle<()>,
}

/// A call that has timed out. The guard remembers it to refuse further calls with the same key until this one returns.
#[derive(Debug)]
struct StuckCall {
    /// The caller's name for what blocks the call, such as a mount point.
    key: String,
    thread: JoinHandle<()>,
}

impl TimeoutGuard {
    /// Makes `call` and returns its result. `key` names what may block the call, such as a mount point.
    pub fn call<T: Send + 'static>(
        &mut self,
        key: &str,
        timeout: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, BlockedCallError> {
        self.stuck_calls.retain(|stuck| !stuck.thread.is_finished());
        if self.stuck_calls.len() >= MAX_STUCK_CALLS || self.stuck_calls.iter().any(|stuck| stuck.key == key) {
            return Err(BlockedCallError::EarlierCallStuck);
        }
        let thread = match self.idle_thread.take() {
            Some(thread) => thread,
            None => GuardThread::start()?,
        };

        // Either side of a channel may have gone, which the wait below notices.
        let (result_sender, result_receiver) = mpsc::sync_channel(1);
        let _ = thread.calls.send(Box::new(move || {
            let _ = result_sender.send(call());
        }));

        match result_receiver.recv_timeout(timeout) {
            Ok(result) => {
                self.idle_thread = Some(thread);
                Ok(result)
            }
            Err(_) => {
                self.stuck_calls.push(StuckCall { key: key.to_owned(), thread: thread.handle });
                Err(BlockedCallError::TimedOut(timeout))
            }
        }
    }
}

impl GuardThread {
    fn start() -> Result<Self, BlockedCallError> {
        let (calls, queue) = mpsc::channel::<GuardedCall>();
        let spawned = std::thread::Builder::new().name("guard".into()).spawn(move || {
            for call in queue {
                call();
            }
        });
        Ok(Self { calls, handle: spawned.map_err(|_| BlockedCallError::NoThread)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_call_blocks_only_its_own_key_and_only_while_it_lasts() {
        let mut guard = TimeoutGuard::default();
        let (release, held) = mpsc::channel::<()>();
        let short = Duration::from_millis(10);
        let long = Duration::from_secs(60);
        assert_eq!(guard.call("/nfs", short, move || held.recv().is_ok()), Err(BlockedCallError::TimedOut(short)));
        assert_eq!(guard.call("/nfs", long, || 1), Err(BlockedCallError::EarlierCallStuck));
        assert_eq!(guard.call("/home", long, || 2), Ok(2));
        drop(release);
        let retried = (0..6000).find_map(|_| {
            std::thread::sleep(short);
            guard.call("/nfs", long, || 3).ok()
        });
        assert_eq!(retried, Some(3));
    }
}
