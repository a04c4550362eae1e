//! Spreads work on files over threads.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Does `work` for each item, whatever becomes of the others, and returns one of the errors. Each
/// thread has a state `S` of its own.
pub(crate) fn in_parallel<T: Sync, S: Default>(
    workers: usize,
    items: &[T],
    work: impl Fn(&mut S, &T) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let mut state = S::default();
        let mut result = Ok(());
        while let Some(item) = items.get(next.fetch_add(1, Relaxed)) {
            result = result.and(work(&mut state, item));
        }
        result
    };
    std::thread::scope(|scope| {
        let start = |_| std::thread::Builder::new().name("store-files".into()).spawn_scoped(scope, take_turns).ok();
        let helpers: Vec<_> = (1..workers.min(items.len())).filter_map(start).collect();
        let results =
            helpers.into_iter().map(|helper| helper.join().unwrap_or(Err(io::Error::other("a thread failed"))));
        let own = take_turns();
        results.collect::<Vec<_>>().into_iter().chain([own]).collect()
    })
}
