//! The result of work that one of the store's threads does for a caller.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use crate::error::StoreUnavailable;

/// The result of an operation that the store may not have finished yet. Await it, or [`wait`](Self::wait) for it.
#[must_use = "only the result says whether it has happened"]
pub struct PendingResult<T> {
    receiver: oneshot::Receiver<Result<T, StoreUnavailable>>,
}

impl<T> PendingResult<T> {
    /// Returns the sender of a result, and the pending result.
    ///
    /// If the sender is dropped unused, the result is the error that the store has stopped.
    pub(crate) fn channel() -> (oneshot::Sender<Result<T, StoreUnavailable>>, Self) {
        let (sender, receiver) = oneshot::channel();
        (sender, Self { receiver })
    }

    /// Blocks until the result is there. Asynchronous code must await the result instead.
    pub fn wait(self) -> Result<T, StoreUnavailable> {
        match self.receiver.blocking_recv() {
            Ok(result) => result,
            Err(_) => Err(StoreUnavailable::stopped()),
        }
    }
}

impl<T> Future for PendingResult<T> {
    type Output = Result<T, StoreUnavailable>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match Pin::new(&mut self.receiver).poll(context) {
            Poll::Ready(Ok(result)) => Poll::Ready(result),
            Poll::Ready(Err(_)) => Poll::Ready(Err(StoreUnavailable::stopped())),
            Poll::Pending => Poll::Pending,
        }
    }
}
