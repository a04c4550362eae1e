//! Tests what the pages show to whom, without a browser.
//!
//! A shadow is a candidate version of a module that runs on a copy of the messages, with no effect. A fleet is a group
//! of agents that get their modules over NATS.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::harness::{CookieClient, add_user, backend_with_two_jobs};
use crate::jobs::harness::{TestBackend, job, now};
use crate::servers::nats::NatsTestServer;
use crate::servers::process::{free_port, wait_until};
use crate::stamp_guest::{agent_with_stamp, push_stamp};

/// Returns paths for every GET route, with the job 1 and the cluster `test` in its wildcards, and with several queries.
fn every_page_path() -> Vec<String> {
    let mut paths = Vec::new();
    for (method, pattern) in ccrt_http::routes() {
        if method != "GET" {
            continue;
        }
        for first_segment in ["1", "test"] {
            let path = pattern.replacen('*', first_segment, 1).replace('*', "n01");
            for query in ["", "?subCluster=main&metric=cpu_load", "?dbId=1&jobId=101&host=n01"] {
                paths.push(format!("{path}/{query}"));
            }
        }
    }
    paths
}

/// Returns the pages that show the name of alice's job, her user name or any plot to this client.
/// They are sorted, lack `/monitoring` and their queries, and are separated by blanks.
fn pages_that_reveal_alices_job(browser: &CookieClient, paths: &[String]) -> String {
    let mut pages = BTreeSet::new();
    for path in paths {
        if ["secret-name", ">alice<", "\"lines\""].iter().any(|word| browser.get(path).body.contains(word)) {
            pages.insert(path.split('?').next().unwrap().replace("/monitoring", ""));
        }
    }
    Vec::from_iter(pages).join(" ")
}

#[test]
fn nobody_sees_anothers_job_on_any_page() {
    let (backend, _) = backend_with_two_jobs(&json!({}));
    let paths = every_page_path();
    let revealing = |browser: &CookieClient| pages_that_reveal_alices_job(browser, &paths);

    assert_eq!(revealing(&CookieClient::of(&backend)), "");
    assert_eq!(revealing(&CookieClient::logged_in(&backend, "bob")), "");
    assert_eq!(revealing(&CookieClient::logged_in(&backend, "mia")), "/job/1/ /job/1/plots/ /jobs/ /users/");
    let of_staff =
        "/config/ /job/1/ /job/1/plots/ /jobs/ /node/test/n01/ /node/test/n01/plots/ /systems/test/plots/ /users/";
    assert_eq!(revealing(&CookieClient::logged_in(&backend, "root")), of_staff);

    let [bob, alice] = ["bob", "alice"].map(|name| CookieClient::logged_in(&backend, name));
    let tag = |browser: &CookieClient, scope| {
        browser.submit("/monitoring/job/1/tags", &[("type", "t"), ("name", "n"), ("scope", scope)]).status
    };
    assert_eq!([tag(&bob, "bob"), tag(&alice, "global"), tag(&alice, "alice")], [404, 403, 303]);
    assert!(!bob.get("/monitoring/jobs/").body.contains("t: n"));
    assert!(!alice.get("/monitoring/job/1/plots").body.contains("node_power"), "it is restricted");
    assert!(!bob.get("/monitoring/job/2/plots?host=n01").body.contains("\"lines\""), "that node isn't his");
}

#[test]
fn empty_partial_and_failed_data_are_each_explained() {
    let (mut backend, _) = backend_with_two_jobs(&json!({}));
    add_user(&backend.dir, "erin", &[]);
    let root = CookieClient::logged_in(&backend, "root");
    assert!(CookieClient::logged_in(&backend, "erin").get("/monitoring/jobs/").body.contains("You have no jobs yet."));
    for (path, status, words) in [
        ("/monitoring/jobs/?user=nobody", 200, "No job matches these filters."),
        ("/monitoring/jobs/?numNodes=many", 200, "role=\"alert\">numNodes: "),
        ("/monitoring/users/?from=yesterday", 200, "role=\"alert\">from: "),
        ("/monitoring/jobs/?page=9223372036854775807", 200, "Previous"),
        ("/monitoring/job/9", 404, "role=\"alert\">"),
        ("/monitoring/job/2/plots", 200, "no data from 1 node"),
        ("/monitoring/job/2/plots?scope=galaxy", 400, "scope: "),
        ("/monitoring/node/test/n09", 200, "No job has run on this node."),
        ("/monitoring/node/test/x", 404, "test doesn't list this node"),
        ("/modules", 200, "The server knows no fleet."),
    ] {
        let reply = root.get(path);
        assert!(reply.status == status && reply.body.contains(words), "{path}: {reply:?}");
    }

    let dead = format!("http://127.0.0.1:{}", free_port());
    backend.stop().configure(&json!({"metric-store-external": [{"scope": "*", "url": dead}]})).start();
    assert!(root.get("/monitoring/systems/test").body.contains("role=\"alert\""));
    super::harness::browse(&backend, "failure", &json!({}));
}

#[test]
fn a_long_job_on_many_nodes_is_thinned_but_keeps_its_extremes() {
    let backend = TestBackend::running(&json!({}));
    let start = now() / 60 * 60 - 100_000;
    let mut lines = String::new();
    for minute in 0..1600 {
        for host in 1..=9 {
            let value = if (host, minute) == (7, 801) { 99 } else { host };
            let time = start + 60 * minute;
            lines += &format!("cpu_load,cluster=test,hostname=n0{host},type=node value={value} {time}\n");
        }
    }
    backend.write(lines);

    let hosts: Vec<_> = (1..=9).map(|host| format!("n0{host}")).collect();
    backend.start_job(&job(1, start, &hosts.iter().map(String::as_str).collect::<Vec<_>>(), &json!({})));

    let plot = backend.get("/monitoring/job/1/plots")["plots"][0].take();
    // The plot's three lines are the maximum, the median and the minimum of the nodes.
    let at = |step: usize| [0, 1, 2].map(|line| plot["lines"][line][1][step].as_f64().unwrap());
    assert_eq!((&plot["timestep"], at(0), at(400)), (&Value::from(120), [9.0, 5.0, 1.0], [99.0, 5.0, 1.0]));
}

#[test]
fn modules_show_their_versions_health_and_shadows() {
    let nats = NatsTestServer::with_jetstream();
    let fleet = json!({"host": "127.0.0.1", "port": nats.0.port, "name": "alex", "replicas": 1});
    let key = ccrt_auth::PrivateKey::generate().unwrap().public().to_string();
    let alone = agent_with_stamp(json!({})).started();
    let _member = agent_with_stamp(json!({"fleet": fleet, "trusted_keys": [key]})).started();
    push_stamp(&alone, json!({"label": "one"}), &[]).expect_clean();
    push_stamp(&alone, json!({"label": "two", "drops": "c"}), &["--shadow"]).expect_clean();
    alone.write("a value=1 1700000000\nc value=2 1700000000");

    let agents = [alone.dir.path("admin.sock"), alone.dir.path("absent.sock")].map(|path| json!({"address": path}));
    let backend = TestBackend::running(&json!({"fleet": fleet, "agents": agents}));

    let parts = [
        "<th scope=\"row\">configured</th>",
        "node01</span>",
        "<th scope=\"row\">1</th>",
        "Shadow: version 2",
        "<b>1</b><small>Would drop",
        "<ins>+ a,by=two",
        "absent.sock",
    ];
    wait_until("every part of the page", || {
        let page = backend.client.call("GET /modules", &Value::Null).body;
        parts.iter().all(|part| page.contains(part))
    });
}
