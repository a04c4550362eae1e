//! Spreads blocking work on a list of items over a pool of threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::ThreadPoolBuilder;

/// Calls `work` for each item on at most `threads` threads, and returns the results in the items' order.
///
/// The threads are called `name`, and end with the call. If none can be started, the caller's thread does the work.
pub fn parallel_map<T: Sync, R: Send>(
    name: &'static str,
    threads: usize,
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    parallel_map_with_scratch(name, threads, items, |(): &mut (), item| work(item))
}

/// Works like [`parallel_map`], and lends `work` its thread's scratch value, such as a buffer.
pub fn parallel_map_with_scratch<T: Sync, S: Default, R: Send>(
    name: &'static str,
    threads: usize,
    items: &[T],
    work: impl Fn(&mut S, &T) -> R + Sync,
) -> Vec<R> {
    // Each thread takes one item at a time. A parallel iterator would split the list beforehand, so that an item
    // could wait behind one that blocks while other threads are idle.
    let next_index = AtomicUsize::new(0);
    let take_items = || {
        let mut scratch = S::default();
        let mut results = Vec::new();
        loop {
            let index = next_index.fetch_add(1, Relaxed);
            let Some(item) = items.get(index) else { return results };
            results.push((index, work(&mut scratch, item)));
        }
    };

    let threads = threads.min(items.len());
    let mut results: Vec<_> = if threads > 1
        && let Ok(pool) = ThreadPoolBuilder::new().num_threads(threads).thread_name(move |_| name.to_owned()).build()
    {
        pool.broadcast(|_| take_items()).into_iter().flatten().collect()
    } else {
        take_items()
    };
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_the_items() {
        let items = Vec::from_iter(0..1000);
        let doubled = Vec::from_iter((0..2000).step_by(2));
        for threads in [0, 1, 4] {
            assert_eq!(parallel_map("test", threads, &items, |item| 2 * item), doubled);
        }
    }

    #[test]
    fn an_item_that_blocks_holds_up_no_other() {
        let items = Vec::from_iter(0..64);
        let (finished, others) = std::sync::mpsc::channel();
        let others = std::sync::Mutex::new(others);
        let counts = parallel_map("test", 2, &items, |&item| {
            if item > 0 {
                finished.send(()).unwrap();
                return 0;
            }
            let others = others.lock().unwrap();
            (1..64).take_while(|_| others.recv_timeout(std::time::Duration::from_secs(60)).is_ok()).count()
        });
        assert_eq!(counts[0], 63);
    }

    #[test]
    fn several_threads_work_in_a_named_pool() {
        let names = parallel_map("files", 2, &[(); 2], |()| std::thread::current().name().map(str::to_owned));
        assert_eq!(names, [Some("files".to_owned()), Some("files".to_owned())]);
    }
}
