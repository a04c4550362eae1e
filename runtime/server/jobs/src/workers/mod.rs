//! The service's two background threads: one archives stopped jobs, and one runs the periodic maintenance tasks.
//!
//! A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered. A *retention*
//! is the periodic deletion, copying or moving of old jobs or node states.

mod archiver;
mod retention;
mod running_jobs;

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ccrt_database::Result;

use crate::service::JobService;

/// The handle through which the server stops the threads that archive jobs and run the periodic maintenance.
pub struct JobWorkers {
    service: Arc<JobService>,
    /// A channel that carries no messages, and disconnects when both threads have ended.
    ended: mpsc::Receiver<()>,
}

impl JobWorkers {
    /// Starts both threads.
    pub fn start(service: Arc<JobService>) -> io::Result<Self> {
        let (running, ended) = mpsc::channel();
        spawn_worker("archiver", archiver::run, service.clone(), running.clone())?;
        spawn_worker("chores", run_maintenance, service.clone(), running)?;
        Ok(Self { service, ended })
    }

    /// Asks the threads to end after their current job, and waits for up to `timeout`.
    ///
    /// Jobs that aren't archived by then stay in the queue for the next start.
    pub fn stop(self, timeout: Duration) {
        self.service.worker_signal.request_stop();
        if self.ended.recv_timeout(timeout) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("the archiver hasn't finished; it goes on after the next start");
        }
    }
}

/// Starts a thread that holds `running` until `work` returns.
fn spawn_worker(
    name: &str,
    work: fn(&JobService),
    service: Arc<JobService>,
    running: mpsc::Sender<()>,
) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(move || {
        work(&service);
        drop(running);
    })?;
    Ok(())
}

/// A piece of work that the maintenance thread repeats.
struct PeriodicJobTask {
    /// The words that follow "can't" in the log when the task fails.
    description: &'static str,
    /// The pause from the end of one run to the start of the next.
    interval: Duration,
    run: fn(&JobService) -> Result<()>,
    due: Instant,
}

/// Runs each maintenance task at once, and then at its interval, until the workers stop.
fn run_maintenance(service: &JobService) {
    let config = &service.config;
    let start = Instant::now();
    let mut tasks = [
        PeriodicJobTask {
            description: "stop jobs beyond their walltime",
            interval: config.footprint_interval,
            run: running_jobs::stop_overdue_jobs,
            due: start,
        },
        PeriodicJobTask {
            description: "update the footprints of running jobs",
            interval: config.footprint_interval,
            run: running_jobs::update_footprints,
            due: start,
        },
        PeriodicJobTask {
            description: "apply the retention of node states",
            interval: config.node_retention.interval,
            run: retention::apply_to_node_states,
            due: start,
        },
        PeriodicJobTask {
            description: "apply the retention of jobs",
            interval: config.job_retention.interval,
            run: retention::apply_to_jobs,
            due: start,
        },
    ];

    while !service.worker_signal.is_stopping() {
        for task in &mut tasks {
            if task.due > Instant::now() {
                continue;
            }
            if let Err(error) = (task.run)(service) {
                tracing::error!("can't {}: {error}", task.description);
            }
            task.due = Instant::now() + task.interval;
        }
        let next_due = tasks.iter().map(|task| task.due).min().unwrap_or(start);
        service.worker_signal.wait(next_due.saturating_duration_since(Instant::now()));
    }
}
