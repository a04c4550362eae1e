//! Tests rollouts of modules to a fleet of agents, through a real NATS server.
//!
//! An *order* is the signed message that tells the fleet which releases (uploaded versions) to run. *Canaries* are the
//! nodes that get a release first, and the *soak* is the time for which they are watched. A *shadow* runs on a copy of
//! the traffic, with no effect. The first argument of `expect` is the exit code.

use ccrt_api::fleet::{FleetConfig, FleetOrder, FleetReport, NodeSelection, OrderLayer};
use ccrt_api::{Release, digest_of};
use ccrt_auth::{PrivateKey, Signed};
use serde_json::{Value, json};

use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::servers::nats::NatsTestServer;
use crate::servers::process::{wait_for, wait_until};
use crate::stamp_guest::{agent_with_stamp, running_label, stamp_variant};
use crate::support::{FinishedRun, TestDirectory, config_node};
use crate::test_agent::TestAgent;

/// A test fixture of a NATS server and running agents. Each agent's module `m` is `stamp`, a WebAssembly module that
/// tags messages with a label.
struct TestFleet {
    nats: NatsTestServer,
    /// The directory in which the operator's commands run, with the signing key `key` and `fleet.json`.
    operator_dir: TestDirectory,
    agents: Vec<TestAgent>,
}

impl TestFleet {
    /// Starts the agents `n00`, `n01` and so on, and waits until all have reported.
    fn start(size: usize) -> Self {
        let nats = NatsTestServer::with_jetstream();
        let operator_dir = TestDirectory::new();
        let key = operator_dir.run(&["keys", "--out", "key"]).expect_clean();
        let shared = json!({
            "fleet": {"host": "127.0.0.1", "port": nats.0.port, "name": "alex", "replicas": 1},
            "trusted_keys": [key.trim()],
        });
        operator_dir.write("fleet.json", shared.to_string());

        let start = |number: usize| {
            let mut agent = agent_with_stamp(shared.clone());
            // Half are told their names, and half have them as host names.
            if number.is_multiple_of(2) {
                agent.configure(&json!({"fleet": {"node": format!("n{number:02}")}}));
            } else {
                agent.dir.write("proc/sys/kernel/hostname", format!("n{number:02}.example.org"));
            }
            agent.started()
        };

        let fleet = Self { agents: (0..size).map(start).collect(), nats, operator_dir };
        wait_until("all reports", || fleet.reports().len() == size);
        fleet
    }

    /// Returns the report of each node, or none if the listing fails.
    fn reports(&self) -> Vec<FleetReport> {
        serde_json::from_str(&self.operator_dir.run(&["module", "list", "--fleet", "fleet.json", "--json"]).stdout)
            .unwrap_or_default()
    }

    /// Runs a subcommand of `runtime module` against the fleet, with the signing key.
    fn module(&self, arguments: &[&str]) -> FinishedRun {
        self.operator_dir.run(&[&["module"], arguments, &["--fleet", "fleet.json", "--key", "key"]].concat())
    }

    /// Rolls out `stamp` with `settings` as the module `m`. There is no soak time unless `flags` sets one.
    fn push(&self, settings: Value, flags: &[&str]) -> FinishedRun {
        self.operator_dir.write("settings.json", settings.to_string()).write("m.wasm", stamp_variant(0));
        let soak: &[&str] = if flags.contains(&"--soak") { &[] } else { &["--soak", "0"] };
        self.module(&[&["push", "m", "m.wasm", "--settings", "settings.json"], soak, flags].concat())
    }

    /// Returns the label of the version that each of `agents` runs.
    fn labels(&self, agents: std::ops::Range<usize>) -> Vec<String> {
        self.agents[agents].iter().map(running_label).collect()
    }

    /// Returns the order that NATS holds for the module `m`, and replaces it with `text` if that is given, as anyone
    /// who can write to NATS could.
    fn replace_order(&self, text: Option<Vec<u8>>) -> Vec<u8> {
        ccrt_network::runtime().unwrap().block_on(async {
            let client = async_nats::connect(self.nats.0.address()).await.unwrap();
            let store = async_nats::jetstream::new(client).get_key_value("alex").await.unwrap();
            let stored = store.get("order.m").await.unwrap().unwrap_or_default();
            if let Some(text) = text {
                store.put("order.m", text.into()).await.unwrap();
            }
            stored.into()
        })
    }
}

#[test]
fn twenty_agents_get_a_canary_a_halted_faulty_version_and_a_late_return() {
    let mut fleet = TestFleet::start(20);
    fleet.agents[19].stop();

    // A release for some hosts, which then goes to all.
    fleet
        .push(json!({"label": "one"}), &["--hosts", "n[00-02]"])
        .expect(0, &["goes to the canaries n0", "goes to n00, n01, n02\n"]);
    assert_eq!(fleet.labels(0..19), [vec!["one"; 3], vec!["file"; 16]].concat());
    // Promoting alone only finishes a rollout, and naming hosts takes it from no other.
    fleet.module(&["promote", "m", "--soak", "0"]).expect(0, &[]);
    fleet.module(&["promote", "m", "--soak", "10ms", "--hosts", "n03"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..19), [vec!["one"; 4], vec!["file"; 15]].concat());
    fleet.module(&["promote", "m", "--soak", "0", "--percent", "100"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..19), ["one"; 19]);

    // This version fails on the first canary's traffic. The other canary never fails, and goes back too.
    let faulty = json!({"label": "faulty", "traps": "n"});
    let sent = TestAgent::under_load(fleet.agents[5].port, || {
        let run = fleet.push(faulty, &["--canaries", "n[05-06]", "--soak", "100s"]);
        run.expect(1, &["the rollout is halted and taken back: n05 gave it up: it keeps failing"]);
    });
    let lines = fleet.agents[5].wait_for_lines(sent as usize + 2);
    let lines: String =
        lines.lines().filter(|line| line.starts_with("n,by=one,")).map(|line| format!("{line}\n")).collect();
    assert_numbers(&numbers_in(&lines), 0..sent);
    assert_eq!(fleet.labels(0..19), ["one"; 19]);

    let has_had_faulty_version = |agent: &TestAgent| agent.log().contains("its upload is version 2");
    assert_eq!((0..20).filter(|&number| has_had_faulty_version(&fleet.agents[number])).collect::<Vec<_>>(), [5, 6]);

    fleet.push(json!({"label": "three"}), &["--canaries", "2"]).expect(0, &[]);
    let table = fleet.operator_dir.run(&["module", "list", "--fleet", "fleet.json"]).expect_clean();
    let rows: Vec<Vec<_>> = table.lines().skip(1).map(|row| row.split_whitespace().collect()).collect();
    assert!(rows[..19].iter().all(|row| row[2] == "3" && row[3] == &digest_of(&stamp_variant(0))[..12]), "{table}");
    assert_eq!((rows[19][0], rows[19][2], rows[19][5]), ("n19", "configured", "off"));

    // The agent that was down gets the current version, and never the faulty one.
    fleet.agents[19].start();
    wait_until("the late agent", || running_label(&fleet.agents[19]) == "three");
    assert!(!has_had_faulty_version(&fleet.agents[19]));

    // The late agent has never had the release that the rollback returns to.
    wait_until("its report", || fleet.reports().get(19).is_some_and(FleetReport::is_live));
    fleet.module(&["rollback", "m"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..20), ["one"; 20]);

    // A release for a share of the nodes, and then the removal of all uploads.
    fleet.push(json!({"label": "four"}), &["--percent", "40"]).expect(0, &[]);
    let share = NodeSelection { hosts: None, percent: Some(40.0) };
    let expected: Vec<_> =
        (0..20).map(|number| if share.contains(&format!("n{number:02}")) { "four" } else { "one" }).collect();
    assert!(fleet.labels(0..20) == expected && expected.contains(&"four") && expected.contains(&"one"));
    fleet.module(&["remove", "m"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..20), ["file"; 20]);
}

#[test]
fn a_fleet_runs_a_shadow_refuses_what_cannot_start_and_outlasts_a_restart_of_nats() {
    let mut fleet = TestFleet::start(2);
    fleet.push(json!({"label": 5}), &[]).expect(1, &["halted and taken back", "expected a string"]);
    fleet
        .push(json!({"label": "x"}), &["--hosts", "elsewhere", "--canaries", "0"])
        .expect(1, &["none of the chosen nodes"]);

    fleet.nats.0.kill();
    assert_eq!(fleet.labels(0..2), ["file"; 2]);
    fleet.nats.restart();

    fleet.push(json!({"label": "new", "drops": "n"}), &["--shadow"]).expect(0, &[]);
    fleet.agents[1].write(numbered(0..10));
    let list = || fleet.operator_dir.run(&["module", "list", "--fleet", "fleet.json"]).stdout;
    wait_until("the comparison", || list().contains("on n01, version 2:\n  on 10 messages it would drop 10"));
    assert_eq!(fleet.labels(0..2), ["file"; 2]);

    fleet.module(&["promote", "m", "--soak", "0"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..2), ["new"; 2]);
}

#[test]
fn no_order_can_be_forged_replayed_or_moved() {
    let mut fleet = TestFleet::start(1);
    fleet.push(json!({"label": "one"}), &[]).expect(0, &[]);
    let old = fleet.replace_order(None);
    fleet.push(json!({"label": "two"}), &[]).expect(0, &[]);
    fleet.push(json!({"label": "one"}), &["--version", "1"]).expect(1, &["version 1 isn't later than version 2"]);

    // After its restart, the node must still know which orders it has carried out.
    fleet.agents[0].stop();
    fleet.agents[0].start();

    // The file holds the public key and then the private key, each in quotes.
    let trusted: PrivateKey = fleet.operator_dir.read("key").split('"').nth(3).unwrap().parse().unwrap();
    let order = |fleet: &str, name: &str, key: &PrivateKey| {
        let release = Release {
            name: name.into(),
            version: 9,
            digest: digest_of(&stamp_variant(0)),
            settings: Some(r#"{"label": "forged"}"#.into()),
        };
        let layers =
            vec![OrderLayer { release, selection: NodeSelection::default(), canaries: None, is_shadow: false }];
        let order =
            FleetOrder { fleet: fleet.into(), name: name.into(), sequence: u64::MAX, layers, ..FleetOrder::default() };
        serde_json::to_vec(&Signed::new(&order, key).unwrap()).unwrap()
    };

    let cases = [
        (old, "it is older than one that this node has carried out"),
        (order("alex", "other", &trusted), "it was signed for the module other of the fleet alex"),
        (order("test", "m", &trusted), "it was signed for the module m of the fleet test"),
        (b"{}".to_vec(), "it isn't signed"),
        (order("alex", "m", &PrivateKey::generate().unwrap()), "no trusted key has made this signature"),
    ];
    for (text, words) in cases {
        fleet.replace_order(Some(text));
        fleet.agents[0].wait_for_log(words);
        assert_eq!(fleet.labels(0..1), ["two"]);
    }

    fleet.push(json!({"label": "three"}), &[]).expect(1, &["no trusted key has signed the stored order"]);
    fleet.module(&["remove", "m"]).expect(0, &[]);
    assert_eq!(fleet.labels(0..1), ["file"]);

    let unsigned = TestAgent::new(json!({"fleet": {"port": fleet.nats.0.port}}));
    unsigned.dir.run(&["check", "--config", "c.json"]).expect(2, &["a fleet needs \"trusted_keys\""]);
}

#[test]
fn nodes_that_die_with_a_new_version_halt_its_rollout() {
    let mut fleet = TestFleet::start(2);
    let mut doomed = fleet.agents.remove(1);
    let run = std::thread::scope(|scope| {
        scope.spawn(|| {
            let runs_an_upload =
                |report: &FleetReport| report.module("m").is_some_and(|module| module.active.is_some());
            wait_until("its report", || fleet.reports().get(1).is_some_and(runs_an_upload));
            doomed.kill();
        });
        fleet.push(json!({"label": "one"}), &["--canaries", "0", "--soak", "8s", "--timeout", "15s"])
    });
    run.expect(1, &["halted and taken back: n01 didn't report"]);
    assert_eq!(fleet.labels(0..1), ["file"]);
}

#[test]
fn a_promotion_that_fails_takes_the_version_from_none_that_ran_it() {
    let mut fleet = TestFleet::start(2);
    fleet.push(json!({"label": "one"}), &[]).expect(0, &[]);
    let run = std::thread::scope(|scope| {
        let mut doomed = fleet.agents.remove(1);
        let fleet = &fleet;
        let order = move || fleet.reports().get(1).and_then(|report| Some(report.module("m")?.order));
        let before = wait_for("its report", order);
        scope.spawn(move || {
            wait_for("its report of the promotion", || order().filter(|order| *order > before));
            doomed.kill();
        });
        fleet.module(&["promote", "m", "--soak", "8s", "--timeout", "15s"])
    });
    run.expect(1, &["halted: n01 didn't report"]);
    assert_eq!(fleet.labels(0..1), ["one"]);
}

#[test]
fn each_node_is_listed_once_while_its_report_is_being_replaced() {
    let nats = NatsTestServer::with_jetstream();
    let config = FleetConfig::read(&config_node(&json!({"host": "127.0.0.1", "port": nats.0.port}))).unwrap();
    let listed = || config.reports().unwrap().into_iter().map(|report| report.node).collect::<Vec<_>>();
    assert_eq!(listed(), [""; 0]);

    // The reports are replaced without pause while they are listed.
    let nodes = ["a", "b", "c"];
    let address = nats.0.address();
    let runtime = ccrt_network::runtime().unwrap();
    let reporter = runtime.spawn(async move {
        let client = async_nats::connect(address).await.unwrap();
        let store = async_nats::jetstream::new(client).get_key_value("ccrt").await.unwrap();
        for node in nodes.into_iter().cycle().take(1_000_000) {
            store.put(format!("node.{node}"), json!({"node": node}).to_string().into()).await.unwrap();
        }
    });

    wait_until("all reports", || listed() == nodes);
    let wrong: Vec<_> = (0..300).map(|_| listed()).filter(|listed| *listed != nodes).collect();
    assert!(!reporter.is_finished());
    reporter.abort();
    assert!(wrong.is_empty(), "{wrong:?}");
}
