//! Defines the messages that other threads send to the follower of a cluster, and where to send them.
//!
//! A *follower* is the thread that watches one cluster's jobs. A *hook* is the command that Slurm runs in a job's
//! prolog or epilog to notify the daemon. The *outbox* is the queue on disk of starts and stops that wait to be sent.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::Instant;

use ccrt_system::lock;
use tokio::sync::mpsc::Sender;

use crate::service::RunningJobKey;

/// A message in the inbox of a cluster's follower.
pub(crate) enum FollowerMessage {
    /// A prolog or an epilog has named a job.
    Hint(JobHint),
    /// The job service has answered the follower's request for its running jobs.
    RunningJobs(RunningJobsListing),
}

/// A hook's claim that a job has started or ended. Nothing is reported until Slurm confirms it.
#[derive(Clone, Copy)]
pub(crate) struct JobHint {
    pub(crate) job_id: u32,
    /// True if the hook was an epilog.
    pub(crate) has_ended: bool,
}

/// The jobs of one cluster that the job service considers to be running.
///
/// The follower compares them with what it has reported, to find starts and stops that were lost.
pub(crate) struct RunningJobsListing {
    pub(crate) jobs: HashSet<RunningJobKey>,
    /// The time of the request. The outbox was empty then, so every earlier event had been sent.
    pub(crate) requested_at: Instant,
}

/// The inbox of each running follower, by the name of its cluster, so that a hook's message reaches the right one.
///
/// Names are compared in lower case.
#[derive(Default)]
pub(crate) struct FollowerInboxes {
    by_cluster: Mutex<HashMap<String, Sender<FollowerMessage>>>,
}

impl FollowerInboxes {
    /// Returns the inbox of the cluster's follower, or `None` if the cluster isn't followed.
    pub(crate) fn get(&self, cluster: &str) -> Option<Sender<FollowerMessage>> {
        lock(&self.by_cluster).get(&cluster.to_lowercase()).cloned()
    }

    /// Calls `start` to start a cluster's follower, and registers the follower's inbox if that succeeds.
    /// Lookups wait meanwhile, so that none misses a follower that is already running.
    pub(crate) fn register<T>(
        &self,
        cluster: &str,
        inbox: Sender<FollowerMessage>,
        start: impl FnOnce() -> std::io::Result<T>,
    ) -> std::io::Result<T> {
        let mut by_cluster = lock(&self.by_cluster);
        let started = start()?;
        by_cluster.insert(cluster.to_lowercase(), inbox);
        Ok(started)
    }
}
