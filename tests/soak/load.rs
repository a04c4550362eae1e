//! Sends the soak's samples to the nodes, and its jobs to the servers.
//!
//! The soak is a long test of agents and servers under load and faults. It runs in rounds, each with new faults, and
//! sends a round's samples in steps of a few requests. A node confirms a request by answering 200.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;

use super::cluster::{SURVIVOR, SoakCluster};
use crate::http::request;
use crate::jobs::harness::{job, now, samples};
use crate::servers::process::wait_until;

/// The metrics whose every sample must reach both stores.
pub(super) const METRICS: [&str; 4] = ["m0", "m1", "m2", "m3"];

/// A metric that every version of the nodes' module drops, although the store would keep it.
pub(super) const DROPPED_METRIC: &str = "cpu_load";

/// The number of hosts whose samples go to each node.
const HOSTS_PER_NODE: u64 = 10;

/// The number of requests that each node may get after one call of [`LoadProgress::advance`].
const REQUESTS_PER_STEP: u64 = 12;

/// The number of steps in one round. A step is what one call of [`LoadProgress::advance`] allows.
const STEPS_PER_ROUND: u64 = 8;

/// The span of the samples' times. A request has one second's sample of each series, and all samples must lie within
/// the store's retention.
const SECONDS: u64 = 40 * 3600;

/// The number of rounds after which the span of [`SECONDS`] is used up.
pub(super) const MAX_ROUNDS: u64 = SECONDS / (REQUESTS_PER_STEP * STEPS_PER_ROUND);

/// The generator of the soak's samples, which knows how many have been confirmed.
pub(super) struct SoakLoad {
    /// The time of the first sample, in seconds since the epoch.
    pub(super) start: i64,
    /// The number of requests that each node has confirmed, and so the number of seconds that have samples.
    pub(super) seconds: u64,
}

/// The progress of one round's sending threads, by which the test lets them go on step by step. That way a round's
/// amount of samples doesn't depend on the machine's speed. Seconds count from [`SoakLoad::start`].
pub(super) struct LoadProgress {
    /// The first second that the senders may not send yet.
    allowed: AtomicU64,
    /// For each node, the first second that the node hasn't confirmed yet.
    confirmed: [AtomicU64; 2],
    /// True once the test has panicked, so that the senders give up.
    has_failed: AtomicBool,
}

impl LoadProgress {
    /// Allows another step, and waits until the surviving node has confirmed its first request, whatever else is down.
    pub(super) fn advance(&self) {
        let begun = self.allowed.fetch_add(REQUESTS_PER_STEP, Relaxed);
        wait_until("the surviving node to confirm", || self.confirmed[SURVIVOR].load(Relaxed) > begun);
    }
}

/// Returns the value of one sample, which no other sample has.
pub(super) fn value(host: u64, metric: usize, second: u64) -> u64 {
    second * 1000 + host * 10 + metric as u64
}

/// Returns the numbers of the hosts of both nodes.
pub(super) fn hosts() -> std::ops::Range<u64> {
    0..2 * HOSTS_PER_NODE
}

impl SoakLoad {
    /// Returns a load that has sent nothing yet.
    pub(super) fn new() -> Self {
        Self { start: now() - SECONDS as i64, seconds: 0 }
    }

    /// Returns the number of samples that each store must have by now.
    pub(super) fn samples(&self) -> u64 {
        self.seconds * hosts().end * METRICS.len() as u64
    }

    /// Sends one round's samples while `work` runs, and returns when all are confirmed.
    pub(super) fn during(&mut self, cluster: &mut SoakCluster, work: impl FnOnce(&mut SoakCluster, &LoadProgress)) {
        let first = self.seconds;
        let end = self.seconds + REQUESTS_PER_STEP * STEPS_PER_ROUND;
        let progress =
            LoadProgress { allowed: first.into(), confirmed: [first.into(), first.into()], has_failed: false.into() };

        std::thread::scope(|scope| {
            for (index, port) in cluster.nodes.iter().map(|node| node.port).enumerate() {
                let load = &*self;
                let progress = &progress;
                scope.spawn(move || {
                    for second in first..end {
                        load.send(index, port, second, progress);
                    }
                });
            }

            // The senders must be released even if `work` panics, since the scope waits for them.
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                progress.advance();
                work(cluster, &progress);
            }));
            progress.has_failed.store(outcome.is_err(), Relaxed);
            progress.allowed.store(end, Relaxed);
            if let Err(panic) = outcome {
                std::panic::resume_unwind(panic);
            }
        });
        self.seconds = end;
    }

    /// Sends one second of samples to a node once that is allowed, and repeats the request until the node confirms it.
    fn send(&self, node: usize, port: u16, second: u64, progress: &LoadProgress) {
        let time = self.start + second as i64;
        let mut lines = String::new();
        for host in node as u64 * HOSTS_PER_NODE..(node as u64 + 1) * HOSTS_PER_NODE {
            for (metric, name) in METRICS.iter().enumerate() {
                lines += &format!("{name},hostname=h{host} value={} {time}\n", value(host, metric, second));
            }
            // Each of these lines is a new series, so the agents' series tables have to evict old ones.
            lines += &format!("{DROPPED_METRIC},hostname=h{host},run={second} value=1 {time}\n");
        }

        while second >= progress.allowed.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(5));
        }
        wait_until("a node to confirm", || {
            let status = || request(port, "POST /", &[], &lines).map(|reply| reply.status);
            progress.has_failed.load(Relaxed) || status() == Some(200)
        });
        progress.confirmed[node].store(second + 1, Relaxed);
    }
}

/// Runs a job with the id `round` on each server, which the server then has to archive.
pub(super) fn run_a_job(cluster: &SoakCluster, round: u64) {
    let start = now() - 3600;
    for server in &cluster.servers {
        server.write(samples("n01", start, 0));
        server.run_job(&job(round as i64, start, &["n01"], &json!({})));
    }
}
