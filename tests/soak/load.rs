//! The samples that go to the nodes, and the jobs that go to the servers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;

use super::cluster::{Cluster, SURVIVOR};
use crate::http::request;
use crate::jobs::harness::{job, now, samples};
use crate::servers::process::wait_for;

pub(super) const METRICS: [&str; 4] = ["m0", "m1", "m2", "m3"];

/// The store would keep this metric too, but every version of the nodes' module drops it.
pub(super) const NOISE: &str = "cpu_load";

/// For each node.
const HOSTS: u64 = 10;
const REQUESTS_PER_STEP: u64 = 12;
const STEPS_PER_ROUND: u64 = 8;

/// A request has one second of each series, and all seconds must lie within the retention.
const SECONDS: u64 = 40 * 3600;
pub(super) const MAX_ROUNDS: u64 = SECONDS / (REQUESTS_PER_STEP * STEPS_PER_ROUND);

pub(super) struct Load {
    pub(super) start: i64,
    /// How many requests each node has confirmed.
    pub(super) seconds: u64,
}

/// Lets the senders go on in steps, so that a round's amount doesn't depend on the machine's speed.
pub(super) struct Progress {
    allowed: AtomicU64,
    confirmed: [AtomicU64; 2],
    has_failed: AtomicBool,
}

impl Progress {
    /// Returns when the next step has begun. The surviving node must take it, whatever else is down.
    pub(super) fn advance(&self) {
        let begun = self.allowed.fetch_add(REQUESTS_PER_STEP, Relaxed);
        wait_for("the surviving node to confirm", || (self.confirmed[SURVIVOR].load(Relaxed) > begun).then_some(()));
    }
}

/// Every sample has a value of its own.
pub(super) fn value(host: u64, metric: usize, second: u64) -> u64 {
    second * 1000 + host * 10 + metric as u64
}

pub(super) fn hosts() -> std::ops::Range<u64> {
    0..2 * HOSTS
}

impl Load {
    pub(super) fn new() -> Self {
        Self { start: now() - SECONDS as i64, seconds: 0 }
    }

    pub(super) fn samples(&self) -> u64 {
        self.seconds * hosts().end * METRICS.len() as u64
    }

    /// Sends one round's samples while `work` runs, and returns when all are confirmed.
    pub(super) fn during(&mut self, cluster: &mut Cluster, work: impl FnOnce(&mut Cluster, &Progress)) {
        let first = self.seconds;
        let end = self.seconds + REQUESTS_PER_STEP * STEPS_PER_ROUND;
        let progress =
            Progress { allowed: first.into(), confirmed: [first.into(), first.into()], has_failed: false.into() };
        std::thread::scope(|scope| {
            for (index, port) in cluster.nodes.iter().map(|node| node.port).enumerate() {
                let load = &*self;
                let progress = &progress;
                scope.spawn(move || (first..end).for_each(|second| load.send(index, port, second, progress)));
            }
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                progress.advance();
                work(cluster, &progress);
            }));
            progress.has_failed.store(outcome.is_err(), Relaxed);
            progress.allowed.store(end, Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
        self.seconds = end;
    }

    /// Repeats the request until the node confirms it, as any sender must.
    fn send(&self, node: usize, port: u16, second: u64, progress: &Progress) {
        let time = self.start + second as i64;
        let mut lines = String::new();
        for host in node as u64 * HOSTS..(node as u64 + 1) * HOSTS {
            for (metric, name) in METRICS.iter().enumerate() {
                lines += &format!("{name},hostname=h{host} value={} {time}\n", value(host, metric, second));
            }
            // Each of these is a new series, so the tables have to forget.
            lines += &format!("{NOISE},hostname=h{host},run={second} value=1 {time}\n");
        }
        while second >= progress.allowed.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(5));
        }
        wait_for("a node to confirm", || {
            let status = || request(port, "POST /", &[], &lines).map(|reply| reply.status);
            (progress.has_failed.load(Relaxed) || status() == Some(200)).then_some(())
        });
        progress.confirmed[node].store(second + 1, Relaxed);
    }
}

/// Each server is left with a job to archive.
pub(super) fn run_a_job(cluster: &Cluster, round: u64) {
    let start = now() - 3600;
    for server in &cluster.servers {
        server.write(samples("n01", start, 0));
        server.run_job(&job(round as i64, start, &["n01"], &json!({})));
    }
}
