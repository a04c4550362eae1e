//! What the service does by itself: one thread archives, and one does the chores.

mod archiver;
mod retention;
mod running;

use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::thread::Builder;
use std::time::{Duration, Instant};

use ccrt_system::lock;

use crate::{JobService, Result};

/// Wakes the workers for a job that has stopped, or for their end.
#[derive(Default)]
pub(crate) struct Bell {
    is_stopping: Mutex<bool>,
    rung: Condvar,
}

impl Bell {
    pub(crate) fn ring(&self) {
        self.rung.notify_all();
    }

    fn is_stopping(&self) -> bool {
        *lock(&self.is_stopping)
    }

    fn wait(&self, time: Duration) {
        let is_stopping = lock(&self.is_stopping);
        if !*is_stopping {
            drop(self.rung.wait_timeout(is_stopping, time).unwrap_or_else(PoisonError::into_inner));
        }
    }
}

/// The service's threads.
pub struct JobWorkers {
    service: Arc<JobService>,
    /// Disconnects when both have ended.
    ended: mpsc::Receiver<()>,
}

impl JobWorkers {
    /// Starts them.
    pub fn start(service: Arc<JobService>) -> std::io::Result<Self> {
        let (running, ended) = mpsc::channel();
        for (name, work) in [("archiver", archiver::run as fn(&JobService)), ("chores", do_chores)] {
            let service = service.clone();
            let running = running.clone();
            Builder::new().name(name.into()).spawn(move || {
                work(&service);
                drop(running);
            })?;
        }
        Ok(Self { service, ended })
    }

    /// Lets them finish the job in hand, for up to `patience`. What is left is in the queue for the next start.
    pub fn stop(self, patience: Duration) {
        *lock(&self.service.bell.is_stopping) = true;
        self.service.bell.ring();
        if self.ended.recv_timeout(patience) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("the archiver hasn't finished; it goes on after the next start");
        }
    }
}

fn do_chores(service: &JobService) {
    type Chore = fn(&JobService) -> Result<()>;
    let config = &service.config;
    let chores: [(&str, Duration, Chore); 4] = [
        ("stop jobs beyond their walltime", config.footprint_interval, running::stop_overdue),
        ("update the footprints of running jobs", config.footprint_interval, running::update_footprints),
        ("apply the retention of node states", config.node_retention.interval, retention::retire_node_states),
        ("apply the retention of jobs", config.retention.interval, retention::retire_jobs),
    ];
    let mut due = chores.map(|_| Instant::now());
    while !service.bell.is_stopping() {
        for ((what, interval, chore), due) in chores.iter().zip(&mut due).filter(|(_, due)| **due <= Instant::now()) {
            chore(service).unwrap_or_else(|error| tracing::error!("can't {what}: {error}"));
            *due = Instant::now() + *interval;
        }
        service
            .bell
            .wait(due.iter().min().map_or(Duration::ZERO, |next| next.saturating_duration_since(Instant::now())));
    }
}
