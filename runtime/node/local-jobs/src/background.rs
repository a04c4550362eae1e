//! Keeps the answer of a call that may take long, and makes that call on a thread of its own.

use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

/// How long the caller waits for a call that it has just started. A later answer is taken by a later request.
const FIRST_WAIT: Duration = Duration::from_millis(50);

/// The latest answer of a call, such as a user's name. At most one call runs at a time.
#[derive(Debug)]
pub(crate) struct BackgroundAnswer<T> {
    answer: Option<T>,
    running_call: Option<Receiver<T>>,
    asked_at: Option<Instant>,
}

impl<T> Default for BackgroundAnswer<T> {
    fn default() -> Self {
        Self { answer: None, running_call: None, asked_at: None }
    }
}

impl<T: Send + 'static> BackgroundAnswer<T> {
    /// Starts `call`, unless one is running or the latest was started less than `max_age` before `now`.
    pub(crate) fn renew(&mut self, now: Instant, max_age: Duration, call: impl FnOnce() -> T + Send + 'static) {
        if self.is_waiting() || self.asked_at.is_some_and(|asked_at| now - asked_at < max_age) {
            return;
        }
        self.asked_at = Some(now);
        let (sender, receiver) = mpsc::sync_channel(1);
        if std::thread::Builder::new().name("jobs-lookup".into()).spawn(move || sender.send(call())).is_ok() {
            match receiver.recv_timeout(FIRST_WAIT) {
                Ok(answer) => self.answer = Some(answer),
                Err(_) => self.running_call = Some(receiver),
            }
        }
    }

    /// Returns the latest answer, without waiting.
    pub(crate) fn latest(&mut self) -> Option<&T> {
        match self.running_call.as_ref().map(Receiver::try_recv) {
            Some(Ok(answer)) => {
                self.answer = Some(answer);
                self.running_call = None;
            }
            Some(Err(TryRecvError::Disconnected)) => self.running_call = None,
            Some(Err(TryRecvError::Empty)) | None => {}
        }
        self.answer.as_ref()
    }

    /// Returns true if a call's answer hasn't yet been taken by [`Self::latest`].
    pub(crate) fn is_waiting(&self) -> bool {
        self.running_call.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_call_is_neither_awaited_nor_repeated() {
        let (release, held) = mpsc::channel::<()>();
        let mut answer = BackgroundAnswer::default();
        let now = Instant::now();
        answer.renew(now, Duration::ZERO, move || held.recv().map_or("first", |()| ""));
        answer.renew(now, Duration::ZERO, || "second");
        assert_eq!(answer.latest(), None);

        drop(release);
        for _ in 0..6000 {
            if answer.latest().is_none() {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        answer.renew(now, Duration::from_secs(1), || "third");
        assert_eq!(answer.latest(), Some(&"first"));
    }
}
