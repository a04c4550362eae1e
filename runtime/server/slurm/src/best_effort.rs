//! Sends the REST requests that are neither stored nor retried, because the next poll makes them anew.
//!
//! A *follower* is the thread that watches one cluster's jobs. The *outbox* is the queue on disk of starts and stops
//! that wait to be sent.

use std::time::Instant;

use tokio::sync::mpsc::{Receiver, Sender};

use crate::inbox::{FollowerMessage, RunningJobsListing};
use crate::outbox::Outbox;
use crate::retry::RetryLogTable;
use crate::service::JobServiceClient;
use crate::shutdown::{AdapterStopping, InterruptibleWaiter};

/// A follower's request to the job service that is sent once and never retried, because the next poll makes it anew.
pub(crate) enum BestEffortRequest {
    /// Posts `body`, which is JSON with the states of a cluster's nodes.
    ReportNodes { cluster: String, body: String },
    /// Fetches the jobs that the service has as running, and sends the list to the inbox `reply_to`.
    ListRunningJobs { cluster: String, reply_to: Sender<FollowerMessage> },
}

/// Sends each of the `requests` once, in order, until the adapter stops.
pub(crate) fn send_best_effort_requests(
    client: &JobServiceClient,
    outbox: &Outbox,
    mut requests: Receiver<BestEffortRequest>,
    waiter: &InterruptibleWaiter,
) -> Result<(), AdapterStopping> {
    let mut retry_logs = RetryLogTable::default();
    while let Some(request) = waiter.block_on(requests.recv())? {
        match request {
            BestEffortRequest::ReportNodes { cluster, body } => {
                let result = waiter.block_on(client.report_nodes(body))?;
                retry_logs.observe(format!("report the nodes of {cluster}"), result);
            }
            BestEffortRequest::ListRunningJobs { cluster, reply_to } => {
                let requested_at = Instant::now();
                // While events wait in the outbox, the service's list is out of date and of no use.
                if outbox.len() > 0 {
                    continue;
                }

                let result = waiter.block_on(client.running_jobs(&cluster))?;
                if let Some(jobs) = retry_logs.observe(format!("list the running jobs of {cluster}"), result) {
                    // If the inbox is full, the follower asks again at its next poll.
                    let _ = reply_to.try_send(FollowerMessage::RunningJobs(RunningJobsListing { jobs, requested_at }));
                }
            }
        }
    }
    Ok(())
}
