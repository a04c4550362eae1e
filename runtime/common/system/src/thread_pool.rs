//! Spreads blocking work on a list of items over a pool of threads.

use rayon::ThreadPoolBuilder;
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};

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

/// Works like [`parallel_map`], and lends `work` a scratch value, such as a buffer, that serves many items.
pub fn parallel_map_with_scratch<T: Sync, S: Default, R: Send>(
    name: &'static str,
    threads: usize,
    items: &[T],
    work: impl Fn(&mut S, &T) -> R + Sync,
) -> Vec<R> {
    let threads = threads.min(items.len());
    if threads > 1
        && let Ok(pool) = ThreadPoolBuilder::new().num_threads(threads).thread_name(move |_| name.to_owned()).build()
    {
        return pool.install(|| items.par_iter().map_init(S::default, &work).collect());
    }
    let mut scratch = S::default();
    items.iter().map(|item| work(&mut scratch, item)).collect()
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
    fn several_threads_work_in_a_named_pool() {
        let names = parallel_map("files", 2, &[(); 2], |()| std::thread::current().name().map(str::to_owned));
        assert_eq!(names, [Some("files".to_owned()), Some("files".to_owned())]);
    }
}
