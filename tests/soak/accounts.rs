//! Checks that every sample of the soak is accounted for.
//!
//! The soak is a long test of agents and servers under load and faults. Its samples pass from node agents through a
//! JetStream stream and relay agents to two servers. A part is a collector, receiver, router, running module or sink of
//! an agent.

use ccrt_api::{PartKind, PartStatus};
use serde_json::{Value, json};

use super::cluster::{STREAM, SURVIVOR, SoakCluster};
use super::load::{DROPPED_METRIC, METRICS, SoakLoad, hosts, value};
use crate::jobs::harness::TestBackend;
use crate::servers::process::{WAIT_LIMIT, wait_for_match, wait_until};
use crate::test_agent::TestAgent;

/// Waits until `fault` returns `None`. If that takes too long, the test fails with the last text that `fault` has
/// returned.
#[track_caller]
pub(super) fn eventually(mut fault: impl FnMut() -> Option<String>) {
    let began = std::time::Instant::now();
    while let Some(fault) = fault() {
        assert!(began.elapsed() < WAIT_LIMIT, "{fault}");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}

/// Returns the status of each of the agent's parts.
fn parts(agent: &TestAgent) -> Vec<PartStatus> {
    agent.client().status().unwrap().parts
}

/// Returns the sum of the part's counters `keys`.
fn sum(part: &PartStatus, keys: &[&str]) -> u64 {
    keys.iter().map(|key| part.counts[*key]).sum()
}

/// Asserts that every agent's counters satisfy the equations of `docs/delivery.md`, which hold at all times.
pub(super) fn assert_nothing_is_lost(cluster: &SoakCluster) {
    for parts in cluster.agents().map(parts) {
        let of = |kind| parts.iter().filter(move |part| part.kind == kind);
        let receiver = of(PartKind::Receiver).next().unwrap();
        let router = of(PartKind::Router).next().unwrap();
        assert_eq!(sum(receiver, &["refused", "lost", "dropped", "added"]), 0, "{parts:?}");
        assert_eq!(receiver.counts["received"], router.counts["received"], "{parts:?}");

        let offered = sum(router, &["collected", "received", "aggregated", "added"]) - router.counts["dropped"];
        for sink in of(PartKind::Sink) {
            assert_eq!(sum(sink, &["refused", "lost"]), 0, "{parts:?}");
            assert_eq!(offered + sink.counts["added"], sum(sink, &["dropped", "received"]), "{parts:?}");
            let kept = sum(sink, &["delivered", "queued", "spooled"]);
            assert_eq!(sum(sink, &["received", "recovered"]), kept, "{parts:?}");
        }
    }
}

/// Waits until nothing is queued anywhere, and asserts that both stores have exactly what the nodes have confirmed, and
/// that the first `jobs` jobs are archived.
pub(super) fn settle(cluster: &SoakCluster, load: &SoakLoad, jobs: u64) {
    wait_for_faulty_versions_to_fail(cluster);
    for node in &cluster.nodes {
        eventually(|| unfinished_part(node));
    }

    // A restart can cost nats-server a consumer's position, and then the whole stream comes again.
    let mut left = unacknowledged(cluster);
    while left > 0 {
        left = wait_for_match("the relays to go on", || unacknowledged(cluster), |&now| now < left);
    }
    for relay in &cluster.relays {
        eventually(|| unfinished_part(relay));
    }

    for server in &cluster.servers {
        for host in hosts() {
            assert_samples(server, load, host);
        }
        for id in 1..=jobs {
            // The monitoring status 3 means that the job is archived.
            let _ = server.wait_for_status(id as i64, 3);
        }
    }
    assert_nothing_is_lost(cluster);
}

/// Sends extra samples until no relay runs the module version that traps (crashes) on purpose. A relay gives a version
/// up only after it has failed on samples, and the version may have come after the last ones.
fn wait_for_faulty_versions_to_fail(cluster: &SoakCluster) {
    let is_faulty = |relay: &TestAgent| {
        let settings = relay.module().active.and_then(|entry| entry.release.settings);
        settings.is_some_and(|settings| settings.contains("faulty"))
    };
    wait_until("the version that traps to be given up", || {
        cluster.nodes[SURVIVOR].write("m0,hostname=spare value=1");
        !cluster.relays.iter().any(is_faulty)
    });
}

/// Describes a part of the agent that is failing or still holds messages, or returns `None` if there is no such part.
fn unfinished_part(agent: &TestAgent) -> Option<String> {
    let is_behind = |part: &PartStatus| part.kind == PartKind::Sink && sum(part, &["queued", "spooled"]) > 0;
    parts(agent).iter().find(|part| part.failure.is_some() || is_behind(part)).map(|part| format!("{part:?}"))
}

/// Returns the number of messages in the stream that the relays haven't acknowledged.
fn unacknowledged(cluster: &SoakCluster) -> u64 {
    ccrt_network::runtime().unwrap().block_on(async {
        let context = async_nats::jetstream::new(async_nats::connect(cluster.nats.0.address()).await.unwrap());
        let stream = context.get_stream(STREAM).await.unwrap();
        let consumer = stream.consumer_info("ccrt").await.unwrap();
        consumer.num_pending + consumer.num_ack_pending as u64
    })
}

/// Asserts that the server's store has every sample of `host` with its own value, and none of the metric that is
/// dropped.
fn assert_samples(server: &TestBackend, load: &SoakLoad, host: u64) {
    let queries: Value = METRICS
        .iter()
        .chain([&DROPPED_METRIC])
        .map(|metric| {
            json!({
                "metric": metric,
                "host": format!("h{host}"),
            })
        })
        .collect();
    let from = load.start;
    let to = load.start + load.seconds as i64 + 60;
    let request = json!({"cluster": "test", "from": from, "to": to, "with-padding": false, "queries": queries});
    let reply = server.send("POST /api/query", &request);

    let data = |index: usize| reply["results"][index][0]["data"].as_array().map_or(&[][..], Vec::as_slice);
    for (metric, name) in METRICS.iter().enumerate() {
        let found = |second: u64| data(metric).get(second as usize).and_then(Value::as_f64);
        let wrong = (0..load.seconds).filter(|&second| found(second) != Some(value(host, metric, second) as f64));
        let wrong: Vec<_> = wrong.map(|second| (second, found(second))).take(20).collect();
        assert_eq!((wrong, data(metric).len() as u64), (vec![], load.seconds), "{name} of h{host}");
    }
    assert!(data(METRICS.len()).is_empty(), "a sample of h{host} has passed no version of the module");
}
