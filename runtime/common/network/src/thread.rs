//! The one thread that serves all sockets, with its runtime.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{mpsc, oneshot};

/// Work for the time between two tasks. It returns the function that hands its result to the waiting task.
type InterludeJob = Box<dyn FnOnce() -> ResultDelivery + Send>;
type ResultDelivery = Box<dyn FnOnce()>;

struct NetworkThread {
    runtime: Handle,
    jobs: mpsc::UnboundedSender<InterludeJob>,
}

/// Returns the runtime that serves all sockets. It starts on first use, so an agent without sockets has none.
pub fn runtime() -> io::Result<&'static Handle> {
    Ok(&network_thread()?.runtime)
}

/// Runs `work` on the network's thread, and returns its result. `None` means that the thread couldn't start.
///
/// Short work costs less there than waking another thread and being woken by it. No socket is served meanwhile.
/// `work` runs outside the runtime, so it may call code that blocks on a runtime of its own, as WASI does. A panic in
/// it ends the process.
pub async fn run_between_tasks<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, result) = oneshot::channel();
    let job: InterludeJob = Box::new(move || {
        let value = work();
        Box::new(move || drop(sender.send(value)))
    });
    network_thread().ok()?.jobs.send(job).ok()?;
    result.await.ok()
}

fn network_thread() -> io::Result<&'static NetworkThread> {
    static THREAD: OnceLock<io::Result<NetworkThread>> = OnceLock::new();
    match THREAD.get_or_init(start_thread) {
        Ok(thread) => Ok(thread),
        Err(error) => Err(io::Error::other(format!("can't start a thread: {error}"))),
    }
}

fn start_thread() -> io::Result<NetworkThread> {
    let runtime = Builder::new_current_thread().thread_name("network").enable_all().build()?;
    let (sender, jobs) = mpsc::unbounded_channel();
    let thread = NetworkThread { runtime: runtime.handle().clone(), jobs: sender };
    std::thread::Builder::new().name("network".into()).spawn(move || {
        // Without this thread, the process would go on and answer nobody.
        if catch_unwind(AssertUnwindSafe(|| serve(&runtime, jobs))).is_err() {
            std::process::abort();
        }
    })?;
    Ok(thread)
}

/// Runs the runtime's tasks, and leaves the runtime for each job.
fn serve(runtime: &Runtime, mut jobs: mpsc::UnboundedReceiver<InterludeJob>) {
    let mut deliveries: Vec<ResultDelivery> = Vec::new();
    loop {
        let next_job = runtime.block_on(async {
            // Waking a task from outside the runtime would take a system call.
            for deliver in deliveries.drain(..) {
                deliver();
            }
            // The tasks get their turn even if jobs never cease.
            if !jobs.is_empty() {
                tokio::task::yield_now().await;
            }
            jobs.recv().await
        });
        let Some(job) = next_job else { return };
        deliveries.push(job());
        for _ in 0..jobs.len() {
            deliveries.extend(jobs.try_recv().map(|job| job()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_between_tasks_runs_on_the_networks_thread_and_may_block_on_another_runtime() {
        let other = Builder::new_current_thread().build().unwrap();
        let work = move || other.block_on(async { std::thread::current().name().map(String::from) });
        let network = runtime().unwrap();
        let name = network.block_on(network.spawn(run_between_tasks(work))).unwrap();
        assert_eq!(name, Some(Some("network".into())));
    }
}
