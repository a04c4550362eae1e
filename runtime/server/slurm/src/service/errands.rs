//! Requests that aren't worth keeping, because the next poll makes them anew.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use tokio::sync::mpsc::{Receiver, Sender};

use super::Rest;
use crate::follower::News;
use crate::outbox::Outbox;
use crate::patience::{Trouble, Waiter};

pub(crate) enum Errand {
    ReportNodes { cluster: String, body: String },
    ListRunning { cluster: String, reply: Sender<News> },
}

/// The jobs that are running in the service's view, which had by then got every event from before `asked`.
pub(crate) struct Listing {
    pub(crate) running: HashSet<(u32, i64)>,
    pub(crate) asked: Instant,
}

/// Returns once the daemon stops.
pub(crate) fn run_errands(rest: &Rest, outbox: &Outbox, mut errands: Receiver<Errand>, waiter: &Waiter) -> Option<()> {
    let mut troubles = HashMap::new();
    let mut note = |what: String, result| {
        troubles.entry(what).or_insert_with_key(|what| Trouble::new(what)).note(result);
    };
    loop {
        match waiter.wait(errands.recv())?? {
            Errand::ReportNodes { cluster, body } => {
                note(format!("report the nodes of {cluster}"), waiter.wait(rest.report_nodes(body))?);
            }
            Errand::ListRunning { cluster, reply } => {
                let asked = Instant::now();
                if outbox.len() == 0 {
                    let listing = waiter.wait(rest.running_jobs(&cluster))?.map(|running| Listing { running, asked });
                    let passed_on = listing.map(|listing| drop(reply.try_send(News::Listing(listing))));
                    note(format!("list the running jobs of {cluster}"), passed_on);
                }
            }
        }
    }
}
