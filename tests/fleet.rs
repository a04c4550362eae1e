//! Rollouts through a real NATS server.

use ccrt_api::fleet::{FleetConfig, FleetOrder, FleetReport, NodeSelection, OrderLayer};
use ccrt_api::{Release, digest_of};
use ccrt_auth::{PrivateKey, Signed};
use serde_json::{Value, json};

use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::running::Agent;
use crate::servers::nats::Nats;
use crate::servers::process::wait_for;
use crate::stamping::{label, stamping, variant};
use crate::support::{Run, Site, node_of};

struct Cluster {
    nats: Nats,
    desk: Site,
    agents: Vec<Agent>,
}

impl Cluster {
    /// Agents `n00`, `n01` and so on, which have all reported.
    fn start(size: usize) -> Self {
        let nats = Nats::with_jetstream();
        let desk = Site::new();
        let key = desk.run(&["keys", "--out", "key"]).clean();
        let shared = json!({"fleet": {"host": "127.0.0.1", "port": nats.0.port, "name": "alex", "replicas": 1}, "trusted_keys": [key.trim()]});
        desk.write("fleet.json", shared.to_string());
        let start = |number: usize| {
            let mut agent = stamping(shared.clone());
            // Half are told their names, and half have them as host names.
            if number.is_multiple_of(2) {
                agent.configure(&json!({"fleet": {"node": format!("n{number:02}")}}));
            } else {
                agent.site.write("proc/sys/kernel/hostname", format!("n{number:02}.example.org"));
            }
            agent.started()
        };
        let cluster = Self { agents: (0..size).map(start).collect(), nats, desk };
        wait_for("all reports", || (cluster.reports().len() == size).then_some(()));
        cluster
    }

    fn reports(&self) -> Vec<FleetReport> {
        serde_json::from_str(&self.desk.run(&["module", "list", "--fleet", "fleet.json", "--json"]).stdout)
            .unwrap_or_default()
    }

    fn module(&self, arguments: &[&str]) -> Run {
        self.desk.run(&[&["module"], arguments, &["--fleet", "fleet.json", "--key", "key"]].concat())
    }

    fn push(&self, settings: Value, more: &[&str]) -> Run {
        self.desk.write("settings.json", settings.to_string()).write("m.wasm", variant(0));
        let soak: &[&str] = if more.contains(&"--soak") { &[] } else { &["--soak", "0"] };
        self.module(&[&["push", "m", "m.wasm", "--settings", "settings.json"], soak, more].concat())
    }

    fn labels(&self, agents: std::ops::Range<usize>) -> Vec<String> {
        self.agents[agents].iter().map(label).collect()
    }

    /// Does what anyone who can write to NATS can do. Returns the order that was stored.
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
    let mut cluster = Cluster::start(20);
    cluster.agents[19].stop();

    // A release for some hosts, which then goes to all.
    cluster
        .push(json!({"label": "one"}), &["--hosts", "n[00-02]"])
        .expect(0, &["goes to the canaries n0", "goes to n00, n01, n02\n"]);
    assert_eq!(cluster.labels(0..19), [vec!["one"; 3], vec!["file"; 16]].concat());
    // Promoting alone only finishes a rollout, and naming hosts takes it from no other.
    cluster.module(&["promote", "m", "--soak", "0"]).expect(0, &[]);
    cluster.module(&["promote", "m", "--soak", "10ms", "--hosts", "n03"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..19), [vec!["one"; 4], vec!["file"; 15]].concat());
    cluster.module(&["promote", "m", "--soak", "0", "--percent", "100"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..19), ["one"; 19]);

    // It fails on its first canary's traffic. The other canary never fails, and goes back too.
    let faulty = json!({"label": "faulty", "traps": "n"});
    let sent = Agent::under_load(cluster.agents[5].port, || {
        let run = cluster.push(faulty, &["--canaries", "n[05-06]", "--soak", "100s"]);
        run.expect(1, &["the rollout is halted and taken back: n05 gave it up: it keeps failing"]);
    });
    let lines = cluster.agents[5].wait_for_lines(sent as usize + 2);
    let lines: String =
        lines.lines().filter(|line| line.starts_with("n,by=one,")).map(|line| format!("{line}\n")).collect();
    assert_numbers(&numbers_in(&lines), 0..sent);
    assert_eq!(cluster.labels(0..19), ["one"; 19]);
    let has_had_it = |agent: &Agent| agent.log().contains("its upload is version 2");
    assert_eq!((0..20).filter(|&number| has_had_it(&cluster.agents[number])).collect::<Vec<_>>(), [5, 6]);

    cluster.push(json!({"label": "three"}), &["--canaries", "2"]).expect(0, &[]);
    let table = cluster.desk.run(&["module", "list", "--fleet", "fleet.json"]).clean();
    let rows: Vec<Vec<_>> = table.lines().skip(1).map(|row| row.split_whitespace().collect()).collect();
    assert!(rows[..19].iter().all(|row| row[2] == "3" && row[3] == &digest_of(&variant(0))[..12]), "{table}");
    assert_eq!((rows[19][0], rows[19][2], rows[19][5]), ("n19", "configured", "off"));

    cluster.agents[19].start();
    wait_for("the late agent", || (label(&cluster.agents[19]) == "three").then_some(()));
    assert!(!has_had_it(&cluster.agents[19]));

    // The late one has never had the release that this leads back to.
    wait_for("its report", || cluster.reports().get(19)?.is_live().then_some(()));
    cluster.module(&["rollback", "m"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..20), ["one"; 20]);

    cluster.push(json!({"label": "four"}), &["--percent", "40"]).expect(0, &[]);
    let share = NodeSelection { hosts: None, percent: Some(40.0) };
    let expected: Vec<_> =
        (0..20).map(|number| if share.contains(&format!("n{number:02}")) { "four" } else { "one" }).collect();
    assert!(cluster.labels(0..20) == expected && expected.contains(&"four") && expected.contains(&"one"));
    cluster.module(&["remove", "m"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..20), ["file"; 20]);
}

#[test]
fn a_fleet_runs_a_shadow_refuses_what_cannot_start_and_outlasts_a_restart_of_nats() {
    let mut cluster = Cluster::start(2);
    cluster.push(json!({"label": 5}), &[]).expect(1, &["halted and taken back", "expected a string"]);
    cluster
        .push(json!({"label": "x"}), &["--hosts", "elsewhere", "--canaries", "0"])
        .expect(1, &["none of the chosen nodes"]);
    cluster.nats.0.kill();
    assert_eq!(cluster.labels(0..2), ["file"; 2]);
    cluster.nats.restart();

    cluster.push(json!({"label": "new", "drops": "n"}), &["--shadow"]).expect(0, &[]);
    cluster.agents[1].write(numbered(0..10));
    let list = || cluster.desk.run(&["module", "list", "--fleet", "fleet.json"]).stdout;
    wait_for("the comparison", || {
        list().contains("on n01, version 2:\n  on 10 messages it would drop 10").then_some(())
    });
    assert_eq!(cluster.labels(0..2), ["file"; 2]);
    cluster.module(&["promote", "m", "--soak", "0"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..2), ["new"; 2]);
}

#[test]
fn no_order_can_be_forged_replayed_or_moved() {
    let mut cluster = Cluster::start(1);
    cluster.push(json!({"label": "one"}), &[]).expect(0, &[]);
    let old = cluster.replace_order(None);
    cluster.push(json!({"label": "two"}), &[]).expect(0, &[]);
    cluster.push(json!({"label": "one"}), &["--version", "1"]).expect(1, &["version 1 isn't later than version 2"]);
    cluster.agents[0].stop();
    cluster.agents[0].start();

    let trusted: PrivateKey = cluster.desk.read("key").split('"').nth(3).unwrap().parse().unwrap();
    let order = |fleet: &str, name: &str, key: &PrivateKey| {
        let release = Release {
            name: name.into(),
            version: 9,
            digest: digest_of(&variant(0)),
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
        cluster.replace_order(Some(text));
        cluster.agents[0].wait_for_log(words);
        assert_eq!(cluster.labels(0..1), ["two"]);
    }
    cluster.push(json!({"label": "three"}), &[]).expect(1, &["no trusted key has signed the stored order"]);
    cluster.module(&["remove", "m"]).expect(0, &[]);
    assert_eq!(cluster.labels(0..1), ["file"]);

    let unsigned = Agent::new(json!({"fleet": {"port": cluster.nats.0.port}}));
    unsigned.site.run(&["check", "--config", "c.json"]).expect(2, &["a fleet needs \"trusted_keys\""]);
}

#[test]
fn nodes_that_die_with_a_new_version_halt_its_rollout() {
    let mut cluster = Cluster::start(2);
    let mut doomed = cluster.agents.remove(1);
    let run = std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_for("its report", || cluster.reports().get(1)?.module("m")?.active.as_ref().map(drop));
            doomed.kill();
        });
        cluster.push(json!({"label": "one"}), &["--canaries", "0", "--soak", "8s", "--timeout", "15s"])
    });
    run.expect(1, &["halted and taken back: n01 didn't report"]);
    assert_eq!(cluster.labels(0..1), ["file"]);
}

#[test]
fn a_promotion_that_fails_takes_the_version_from_none_that_ran_it() {
    let mut cluster = Cluster::start(2);
    cluster.push(json!({"label": "one"}), &[]).expect(0, &[]);
    let run = std::thread::scope(|scope| {
        let mut doomed = cluster.agents.remove(1);
        let cluster = &cluster;
        let order = move || cluster.reports().get(1).and_then(|report| Some(report.module("m")?.order));
        let before = wait_for("its report", order);
        scope.spawn(move || {
            wait_for("its report of the promotion", || order().filter(|order| *order > before));
            doomed.kill();
        });
        cluster.module(&["promote", "m", "--soak", "8s", "--timeout", "15s"])
    });
    run.expect(1, &["halted: n01 didn't report"]);
    assert_eq!(cluster.labels(0..1), ["one"]);
}

#[test]
fn each_node_is_listed_once_while_its_report_is_being_replaced() {
    let nats = Nats::with_jetstream();
    let fleet = FleetConfig::read(&node_of(&json!({"host": "127.0.0.1", "port": nats.0.port}))).unwrap();
    let listed = || fleet.reports().unwrap().into_iter().map(|report| report.node).collect::<Vec<_>>();
    assert_eq!(listed(), [""; 0]);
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
    wait_for("all reports", || (listed() == nodes).then_some(()));
    let wrong: Vec<_> = (0..300).map(|_| listed()).filter(|listed| *listed != nodes).collect();
    assert!(!reporter.is_finished());
    reporter.abort();
    assert!(wrong.is_empty(), "{wrong:?}");
}
