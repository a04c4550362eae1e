//! Starts and stops the processes of the soak.
//!
//!     two nodes ──→ JetStream ──→ two relays, which share the stream ──→ two servers, which each get all
//!
//! Of each pair, only the second process is ever killed or stopped. The first lives through everything, so its leaks
//! add up.
//!
//! The soak is a long test of agents and servers under load and faults. Nodes and relays are both agents. The fleet is
//! the group of nodes to which an operator rolls out modules over NATS.

use rustix::process::Pid;
use serde_json::{Value, json};

use super::load::METRICS;
use crate::jobs::harness::TestBackend;
use crate::servers::nats::NatsTestServer;
use crate::servers::process::wait_until;
use crate::support::{TestDirectory, guest_path, merged, repository_path};
use crate::test_agent::TestAgent;

/// The index of the node, relay and server that live through the whole soak.
pub(super) const SURVIVOR: usize = 0;

/// The index of the node, relay and server that are killed and stopped.
pub(super) const VICTIM: usize = 1;

/// The name of the stream. It isn't a work queue, whose counts nats-server 2.9 gets wrong when it is killed.
pub(super) const STREAM: &str = "METRICS";

/// All processes of the soak. Each pair is indexed by [`SURVIVOR`] and [`VICTIM`].
pub(super) struct SoakCluster {
    pub(super) nodes: [TestAgent; 2],
    pub(super) relays: [TestAgent; 2],
    pub(super) servers: [TestBackend; 2],
    pub(super) nats: NatsTestServer,
    /// The directory in which the operator's commands run, with the signing key `key` and `fleet.json`.
    pub(super) operator_dir: TestDirectory,
}

/// Returns the configuration `sink` with a queue that a short outage overflows, and a timeout that a short freeze
/// exceeds.
fn easily_overloaded(sink: &Value) -> Value {
    let pace = json!({"flush_delay": "20ms", "retry_interval": "50ms", "max_retry_interval": "200ms"});
    merged(merged(pace, &json!({"queue_size": "256KiB", "timeout": "1s"})), sink)
}

/// Starts a server whose store keeps the soak's metrics, and writes a checkpoint every two seconds.
fn start_server() -> TestBackend {
    let metrics: Value = METRICS.iter().map(|name| (*name, json!({"frequency": 1, "aggregation": "sum"}))).collect();
    TestBackend::running(&json!({"metrics": metrics, "metric-store": {"checkpoint-interval": "2s"}}))
}

/// Starts a relay that takes its share of the stream, and writes it to both servers.
fn start_relay(nats: &NatsTestServer, servers: &[TestBackend; 2]) -> TestAgent {
    let sink = |server: &TestBackend| {
        let url = format!("http://127.0.0.1:{}/api/write?cluster=test", server.port);
        easily_overloaded(&json!({"type": "http", "url": url, "jwt": server.token}))
    };
    let consumer = json!({"stream": STREAM, "subjects": ["metrics.>"], "ack_wait": "3s"});
    TestAgent::new(json!({
        "main": {"max_series": 2000},
        "modules": {"m": {"path": guest_path("stamp"), "config": {"label": "file"}, "limits": {"call": "60s"}}},
        "receivers": {"in": null, "bus": nats.receiver(json!({"jetstream": consumer}))},
        "sinks": {
            "first": sink(&servers[0]),
            "second": sink(&servers[1]),
            // The module `m` adds a second field, and a store takes no such message. So `m` runs only in this sink.
            "out": {"output_file": "/dev/null", "process_messages": {"modules": ["m"]}},
        },
    }))
    .started()
}

/// Starts a node that joins `fleet` as `name`, and publishes what it receives and collects to the stream.
fn start_node(nats: &NatsTestServer, fleet: &Value, name: &str) -> TestAgent {
    let stream = json!({"stream": STREAM, "subjects": ["metrics.>"]});
    let rules = repository_path("guests/builtin/components/rules.wasm");
    let config = json!({
        "main": {"interval": "500ms", "max_series": 2000},
        "fleet": {"node": name},
        "modules": {"m": {"path": rules, "config": super::swaps::rules(0), "limits": {"call": "60s"}}},
        "collectors": {"loadavg": {}, "self": {}},
        "receivers": {"in": {"durable": true}},
        "router": {"process_messages": {"modules": ["m"]}},
        "sinks": {"out": null, "bus": easily_overloaded(&nats.sink(json!({"jetstream": stream})))},
    });
    TestAgent::new(merged(config, fleet)).started()
}

impl SoakCluster {
    /// Starts all processes, and waits until both nodes have joined the fleet.
    pub(super) fn start() -> Self {
        let nats = NatsTestServer::with_jetstream();
        let operator_dir = TestDirectory::new();
        let servers = [start_server(), start_server()];
        let key = operator_dir.run(&["keys", "--out", "key"]).expect_clean();
        let fleet = json!({"fleet": {"host": "127.0.0.1", "port": nats.0.port}, "trusted_keys": [key.trim()]});
        operator_dir.write("fleet.json", fleet.to_string());

        let relays = [(); 2].map(|()| start_relay(&nats, &servers));
        let nodes = ["survivor", "victim"].map(|name| start_node(&nats, &fleet, name));
        let cluster = Self { nodes, relays, servers, nats, operator_dir };

        wait_until("both nodes to join the fleet", || {
            let listed = cluster.operator_dir.run(&["module", "list", "--fleet", "fleet.json"]).stdout;
            listed.contains("survivor") && listed.contains("victim")
        });
        cluster
    }

    /// Returns the nodes, and then the relays.
    pub(super) fn agents(&self) -> impl Iterator<Item = &TestAgent> {
        self.nodes.iter().chain(&self.relays)
    }

    /// Returns the name and the id of each process that lives through the whole soak.
    pub(super) fn survivors(&self) -> [(&'static str, Pid); 3] {
        let node = &self.nodes[SURVIVOR];
        let relay = &self.relays[SURVIVOR];
        let server = &self.servers[SURVIVOR];
        [("node", node.pid()), ("relay", relay.pid()), ("server", server.pid())]
    }

    /// Stops all agents and servers, and asserts that each ends with success and that none of its threads has ever
    /// panicked.
    pub(super) fn stop(mut self) {
        for agent in self.nodes.iter_mut().chain(&mut self.relays) {
            assert_eq!(agent.stop(), 0);
        }
        for server in &mut self.servers {
            server.stop();
        }

        for log in self.agents().map(TestAgent::log).chain(self.servers.iter().map(TestBackend::log)) {
            // The guest that traps on purpose does so by a panic.
            assert_eq!(log.lines().find(|line| line.contains("panicked at runtime/")), None);
        }
    }
}
