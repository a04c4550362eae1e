//! Asks Slurm for its clusters again and again, and starts a follower for each new one.
//!
//! A *follower* is the thread that watches one cluster's jobs.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::follower::{ClusterFollower, FollowerContext};
use crate::inbox::FollowerInboxes;
use crate::retry::{RetryLog, retry_delay};
use crate::scheduler::{ClusterCommands, SlurmCommands, is_valid_cluster_name};

/// The worker that asks Slurm for its clusters periodically, and starts a follower for each new one.
///
/// It runs on a thread of its own, and joins the followers' threads when the adapter stops.
pub(crate) struct ClusterDiscovery {
    context: Arc<FollowerContext>,
    slurm: Arc<SlurmCommands>,
    inboxes: Arc<FollowerInboxes>,
    follower_threads: Vec<JoinHandle<()>>,
}

impl ClusterDiscovery {
    pub(crate) fn new(context: FollowerContext, inboxes: Arc<FollowerInboxes>) -> Self {
        let slurm = Arc::new(SlurmCommands::new(context.config.command_timeout));
        Self { context: Arc::new(context), slurm, inboxes, follower_threads: Vec::new() }
    }

    /// Follows each cluster that Slurm names. Returns when the adapter stops and all followers have ended.
    pub(crate) fn run(mut self) {
        self.discover_until_stopped();
        for thread in self.follower_threads {
            let _ = thread.join();
        }
    }

    fn discover_until_stopped(&mut self) {
        let poll_interval = self.context.config.poll_interval;
        let mut listing_log = RetryLog::new("list the clusters");
        let mut local_name_log = RetryLog::new("name the local cluster");
        let mut has_checked_rights = false;

        loop {
            let all_names = listing_log.observe(self.slurm.cluster_names());
            if all_names.is_some() && !has_checked_rights {
                has_checked_rights = true;
                warn_unless_operator(&self.slurm);
            }

            let local_name = local_name_log.observe(self.slurm.local_cluster_name());
            let names = match (all_names, local_name) {
                (Some(names), _) => names,
                // Without slurmdbd, only the local cluster can be asked.
                (None, Some(name)) => vec![name.to_owned()],
                (None, None) => Vec::new(),
            };
            if let Err(error) = self.follow_new_clusters(names) {
                tracing::error!("can't start a thread: {error}");
            }

            let failures = listing_log.consecutive_failures().max(local_name_log.consecutive_failures());
            let delay = if failures > 0 { retry_delay(failures, poll_interval) } else { poll_interval };
            if self.context.waiter.sleep(delay).is_err() {
                return;
            }
        }
    }

    /// Starts a follower for each of these clusters that has none yet.
    fn follow_new_clusters(&mut self, mut names: Vec<String>) -> io::Result<()> {
        names.retain(|name| is_valid_cluster_name(name) && self.inboxes.get(name).is_none());

        // Creating a follower records how far its cluster has been read. All are created before any runs,
        // so that none can move the last-run file past a cluster that is further behind.
        let mut followers = Vec::new();
        for name in &names {
            let cluster = ClusterCommands::new(self.slurm.clone(), name.clone());
            followers.push(ClusterFollower::new(self.context.clone(), cluster));
        }

        for (name, follower) in names.iter().zip(followers) {
            let inbox = follower.inbox_sender();
            let start_thread = || thread::Builder::new().name(name.clone()).spawn(|| follower.run());
            self.follower_threads.push(self.inboxes.register(name, inbox, start_thread)?);
            tracing::info!("following the cluster {name}");
        }
        Ok(())
    }
}

/// Logs a warning if Slurm says that the adapter's user lacks the right to see all jobs.
fn warn_unless_operator(slurm: &SlurmCommands) {
    let user = ccrt_system::user_name(rustix::process::geteuid().as_raw());
    if slurm.is_operator(&user) == Ok(false) {
        tracing::warn!(
            "{user} is no operator in Slurm, so it gets no job scripts, and with PrivateData no jobs; \
             run: sacctmgr add user {user} Account=root AdminLevel=operator"
        );
    }
}
