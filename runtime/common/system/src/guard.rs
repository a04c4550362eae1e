//! Calls that may never return, such as `statfs` on a dead mount.

use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

/// How many calls of one guard may be stuck at once.
const MAX_STUCK: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

/// Why a call has no result.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BlockedCallError {
    /// This call ran out of time.
    #[error("no answer within {0:?}")]
    Now(Duration),
    /// It wasn't made, because earlier ones haven't returned.
    #[error("an earlier call still hasn't returned")]
    Earlier,
    /// It wasn't made, because no thread could be started.
    #[error("can't start a thread")]
    NoThread,
}

/// Makes calls on a helper thread, and stops waiting for them in time.
///
/// The kernel gives no way to end such a call. So there is at most one stuck thread per key, and
/// it ends when its call does.
#[derive(Debug, Default)]
pub struct TimeoutGuard {
    helper: Option<(Sender<Job>, JoinHandle<()>)>,
    stuck: Vec<(String, JoinHandle<()>)>,
}

impl TimeoutGuard {
    /// Makes `call`, which is about the thing named `key`.
    pub fn call<T: Send + 'static>(
        &mut self,
        key: &str,
        limit: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, BlockedCallError> {
        self.stuck.retain(|(_, thread)| !thread.is_finished());
        if self.stuck.len() >= MAX_STUCK || self.stuck.iter().any(|stuck| stuck.0 == key) {
            return Err(BlockedCallError::Earlier);
        }
        let (jobs, thread) = self.helper.take().map_or_else(start_helper, Ok)?;
        let (reply, result) = mpsc::sync_channel(1);
        // Either side may have gone, which the wait below notices.
        let _ = jobs.send(Box::new(move || drop(reply.send(call()))));
        match result.recv_timeout(limit) {
            Ok(result) => {
                self.helper = Some((jobs, thread));
                Ok(result)
            }
            Err(_) => {
                self.stuck.push((key.to_owned(), thread));
                Err(BlockedCallError::Now(limit))
            }
        }
    }
}

fn start_helper() -> Result<(Sender<Job>, JoinHandle<()>), BlockedCallError> {
    let (jobs, queue) = mpsc::channel::<Job>();
    let thread = std::thread::Builder::new().name("guard".into()).spawn(|| queue.into_iter().for_each(|job| job()));
    Ok((jobs, thread.map_err(|_| BlockedCallError::NoThread)?))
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
        assert_eq!(guard.call("/nfs", short, move || held.recv().is_ok()), Err(BlockedCallError::Now(short)));
        assert_eq!(guard.call("/nfs", long, || 1), Err(BlockedCallError::Earlier));
        assert_eq!(guard.call("/home", long, || 2), Ok(2));
        drop(release);
        let retried = (0..6000).find_map(|_| {
            std::thread::sleep(short);
            guard.call("/nfs", long, || 3).ok()
        });
        assert_eq!(retried, Some(3));
    }
}
