//! Tests the largest limits, each filled and then exceeded by a little. These tests need an optimised build.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use ccrt_api::PartKind::{Receiver, Sink};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use crate::http::request;
use crate::jobs::harness::{TestBackend, cluster, job, now};
use crate::servers::process::{free_port, wait_until};
use crate::support::FinishedRun;
use crate::test_agent::TestAgent;

/// The cap on the binary's memory, in bytes, for tests that need more than the usual cap. A cap also counts memory that
/// is reserved and never touched.
const LARGE_MEMORY_CAP: usize = 6 << 30;

/// Waits until `holds` returns `true`. After ten minutes the test fails with a message that names `what`.
#[track_caller]
pub(crate) fn wait_long(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(600), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(500));
    }
}

/// Prints the peak resident memory of a process, after the label `what`.
pub(crate) fn show_peak(what: &str, pid: Pid) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", pid.as_raw_pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")).unwrap();
    println!("{what}: {} MiB", peak.parse::<u64>().unwrap() >> 10);
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn the_prometheus_sink_has_two_million_series() {
    let port = free_port();
    let mut agent = TestAgent::with_sink(json!({"type": "prometheus", "host": "127.0.0.1", "port": port}));
    agent.dir.memory_cap = LARGE_MEMORY_CAP;
    agent.start();

    for host in 0..201 {
        let line = |id| format!("flops_any,cluster=alex,hostname=n{host},type=hwthread,type-id={id} value=1.5 1\n");
        let lines: String = (0..10_000).map(line).collect();
        wait_until("room in the queue", || agent.post("/", &[], &lines).status == 200);
    }

    agent.wait_for_count(Sink, "db", "refused", 10_000);
    assert_eq!(agent.counts(Sink, "db", ["delivered", "refused", "lost"]), [2_000_000, 10_000, 0]);
    assert_eq!(request(port, "GET /metrics", &[], "").unwrap().body.matches(" 1.5\n").count(), 2_000_000);
    show_peak("two million series on a page", agent.pid());
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn a_listener_has_16384_connections() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let agent = TestAgent::new(json!({"receivers": {"in": {"idle_timeout": "10m"}}})).started();

    // Returns an open connection if a write on it has succeeded.
    let write = |_| {
        let mut stream = TcpStream::connect(("127.0.0.1", agent.port)).unwrap();
        let mut status = [0; 12];
        stream.write_all(b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\na value=1").unwrap();
        stream.read_exact(&mut status).ok()?;
        if status.ends_with(b"200") { Some(stream) } else { None }
    };
    let open: Vec<_> = (0..16_400).filter_map(write).collect();
    assert_eq!((open.len(), agent.counts(Receiver, "in", ["received"])), (16_384, [16_384]));
    show_peak("16,384 connections", agent.pid());

    drop(open);
    wait_until("room for another", || write(0).is_some());
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn an_agent_runs_384_ipmi_commands() {
    let bmcs = json!({
        "type": "ipmi", "ipmisensors_path": "./sensors", "endpoint": "ipmi-sensors://%h", "username": "u",
        "password": "p", "fanout": 1000, "interval": "1h", "timeout": "10m",
        "client_config": [{"host_list": "n[1-1000]"}],
    });
    let mut agent = TestAgent::new(json!({"receivers": {"bmcs": bmcs}}));

    // Each command notes its start, and then waits for the lock on the file `gate`.
    let script = "#!/bin/sh\necho >> started\nflock -s gate true\nfor host; do :; done\n\
        echo \"${host#--hostname=}: 1,Fan,Fan,1.00,RPM,'OK'\"\n";
    // Each thread's stack counts towards the cap, though it is hardly touched.
    agent.dir.memory_cap = LARGE_MEMORY_CAP;
    agent.dir.write("script", script).write("gate", "");
    FinishedRun::of(&mut agent.dir.command_of("install", &["script", "sensors"])).expect_clean();
    let gate = std::fs::File::open(agent.dir.path("gate")).unwrap();
    gate.lock().unwrap();

    agent.start();
    wait_until("384 commands", || agent.dir.read("started").len() >= 384);
    agent.write("a value=1");
    agent.wait_for_lines(1);
    assert_eq!(agent.dir.read("started").len(), 384);

    gate.unlock().unwrap();
    // These are the line that was written above, and one line from each host.
    agent.wait_for_lines(1001);
    show_peak("384 IPMI commands", agent.pid());
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn a_page_has_half_a_million_running_jobs() {
    let mut backend = TestBackend::new(&json!({"cron": {"footprint-worker": "24h"}}));
    backend.dir.memory_cap = LARGE_MEMORY_CAP;
    backend.start();
    let resources = json!([{"hostname": "n01", "hwthreads": [0, 1, 2, 3]}]);
    backend.start_job(&job(1, now(), &["n01"], &json!({"resources": resources, "metaData": {"jobName": "relax"}})));

    // The other jobs are copies of the first, made directly in the database.
    let database = rusqlite::Connection::open(backend.dir.path("job.db")).unwrap();
    let copy_first = |first: u32, last: u32| {
        let script = format!(
            "CREATE TEMP TABLE copy AS WITH RECURSIVE ids (n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM ids
                WHERE n < {last}) SELECT job.*, n FROM ids, job WHERE id = 1;
            UPDATE copy SET id = n, job_id = n; ALTER TABLE copy DROP n; BEGIN; INSERT INTO job SELECT * FROM copy;
            CREATE TEMP TABLE more AS SELECT job_detail.*, copy.id AS n FROM copy, job_detail WHERE job_detail.id = 1;
            UPDATE more SET id = n; ALTER TABLE more DROP n; INSERT INTO job_detail SELECT * FROM more; COMMIT;
            DROP TABLE copy; DROP TABLE more"
        );
        database.execute_batch(&script).unwrap();
    };

    let start = "GET /api/jobs/?state=running&items-per-page=9999999";
    copy_first(2, 500_000);
    assert_eq!(backend.call(start, &Value::Null).body.matches("\"jobId\"").count(), 500_000);
    show_peak("500,000 jobs in a page", backend.pid());
    copy_first(500_001, 500_001);
    backend.refused(start, &Value::Null, 400, "a page may have 500000 jobs");
}

/// Starts a server with the running job 1, and returns the server and the job's start time. The job has had 1,024 nodes
/// for 32,767 seconds, and a node has five metrics with a timestep of one second.
fn start_with_a_large_job() -> (TestBackend, i64) {
    let mut backend = TestBackend::new(&json!({}));
    let mut large = cluster();
    let start = now() - 40_000;
    let metric = |name| crate::support::merged(large["metricConfig"][0].clone(), &json!({"name": name, "timestep": 1}));
    large["metricConfig"] = ["a", "b", "c", "d", "e"].map(metric).into();
    large["subClusters"].as_array_mut().unwrap().truncate(1);
    large["subClusters"][0]["nodes"] = "h[0-1023]".into();
    backend.dir.write("archive/test/cluster.json", large.to_string());
    backend.dir.memory_cap = LARGE_MEMORY_CAP;
    backend.start();

    // Each series gets a sample in the job's first and last second.
    let hosts = Vec::from_iter((0..1024).map(|node| format!("h{node}")));
    for name in ["a", "b", "c", "d", "e"] {
        for time in [start, start + 32_766] {
            let line = |host| format!("{name},cluster=test,hostname={host} value=1 {time}\n");
            backend.write(hosts.iter().map(line).collect());
        }
    }
    backend.start_job(&job(1, start, &Vec::from_iter(hosts.iter().map(String::as_str)), &json!({})));
    (backend, start)
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn a_job_has_128_million_values() {
    let (backend, start) = start_with_a_large_job();
    backend.stop_job(1, start + 32_767);
    let job = || backend.get("/api/jobs/1")["Meta"].take();
    // The monitoring status 3 means that the job is archived.
    wait_long("the archive", || job()["monitoringStatus"] == 3);
    assert_eq!(Vec::from_iter(job()["statistics"].as_object().unwrap().keys()), ["a", "b", "c", "d"]);
    assert!(backend.log().contains("lacks e: these are too many values"));
    show_peak("archiving 128 million values", backend.pid());

    let reply = backend.call("GET /userapi/jobs/metrics/1", &Value::Null);
    assert_eq!(reply.body.matches("\"hostname\"").count(), 2 * 4 * 1024, "in both dialects");
    assert!(reply.body.len() > 2 * 4 * 1024 * 32_765 * "null,".len());
    show_peak("128 million values in a reply", backend.pid());
}

#[test]
#[ignore = "cargo xtask ceilings"]
fn a_reply_of_graphql_has_16_million_values() {
    let (backend, start) = start_with_a_large_job();
    let ask = |seconds: i64| {
        let [from, to] = [start, start + seconds].map(|time| jiff::Timestamp::from_second(time).unwrap());
        let fields = "{ metrics { metric { series { data } } } }";
        let query = format!(r#"{{ nodeMetrics(cluster: "test" metrics: ["a"] from: "{from}" to: "{to}") {fields} }}"#);
        backend.call("POST /query", &json!({"query": query})).body
    };
    let ends_at = |time| (0..1024).map(move |node| format!("a,cluster=test,hostname=h{node} value=1 {time}\n"));
    backend.write(ends_at(start + 16_383).chain(ends_at(start + 16_384)).collect());

    let within = ask(16_384);
    assert!(!within.contains("errors") && within.len() > (16 << 20) * "1.0,".len(), "{within:.300}");
    assert!(ask(16_385).contains("a reply may have 16777216 values"));
    show_peak("16 million values in GraphQL", backend.pid());
}
