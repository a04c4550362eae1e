//! Tests the archiver, from a job's stop to its files.
//!
//! The archiver copies a stopped job's samples from the store into the job archive. A job's footprint is one statistic
//! of each of a few metrics, such as `cpu_load_avg`. In `wait_for_status`, 3 means that the job is archived, and 2 that
//! archiving it has failed.

use serde_json::{Value, json};

use super::harness::{GPUS, TestBackend, assert_valid, cluster, job, now, samples};
use crate::servers::process::{free_port, wait_for, wait_until};
use crate::support::{TestDirectory, merged};

/// Describes each metric in a job's `data.json` as `METRIC:SCOPE,SCOPE`.
fn scopes_by_metric(data: &Value) -> Vec<String> {
    let mut descriptions = Vec::new();
    for (name, scopes) in data.as_object().unwrap() {
        let scopes: Vec<_> = scopes.as_object().unwrap().keys().cloned().collect();
        descriptions.push(format!("{name}:{}", scopes.join(",")));
    }
    descriptions
}

#[test]
fn a_job_is_archived_anew_once_a_damaged_file_of_the_store_is_restored() {
    let config = json!({"metric-store": {"cleanup": {"mode": "archive", "directory": "cold"}}});
    let mut backend = TestBackend::running(&config);
    let start = now() / 60 * 60 - 3600;
    backend.write(samples("n01", start, 0));
    backend.send(&format!("POST /api/free?to={}", start + 300), &json!([[]]));

    // The first five minutes are in a Parquet file, which is damaged while the job is archived.
    let file = backend.stop().files(".parquet").remove(0);
    let intact = std::fs::read(&file).unwrap();
    std::fs::write(&file, [&[0; 400], &intact[400..]].concat()).unwrap();
    backend.start();
    let id = backend.run_job(&job(1, start, &["n01"], &json!({})));
    backend.wait_for_log("the store can't read");

    std::fs::write(&file, intact).unwrap();
    let read_statistics = || backend.get(&format!("/api/jobs/{id}"))["Meta"]["statistics"].take();
    wait_until("the first samples", || {
        let statistics = read_statistics();
        statistics["cpu_load"]["min"] == 0.0 && statistics["mem_used"]["min"] == 100.0
    });
}

#[test]
fn the_archive_has_the_scopes_statistics_footprint_and_energy() {
    check_an_archived_job();
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn an_archived_job_follows_the_schemas() {
    assert_valid(&check_an_archived_job());
}

/// Asserts what a job's archive holds, and returns each of its files with the name of its schema.
fn check_an_archived_job() -> Vec<(&'static str, Value)> {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 0) + &samples("n02", start, 2));
    let started = job(1_234_005, start, &["n01", "n02"], &json!({"numAcc": 4, "metaData": {"jobName": "x"}}));
    let listed = backend.wait_for_status(backend.run_job(&started), 3);
    let [meta, data] = ["meta.json", "data.json"].map(|name| backend.archived(&started, name).unwrap());

    assert_eq!(backend.files(".gz"), [backend.dir.path(&format!("archive/test/1234/005/{start}/data.json.gz"))]);
    assert_eq!(
        (backend.dir.read("archive/version.txt"), merged(listed, &json!({"id": null}))),
        ("3\n".into(), meta.clone())
    );

    let expected = [
        "acc_utilization:accelerator,node",
        "cpu_load:node",
        "cpu_user:core,node",
        "flops_any:core,node",
        "mem_bw:socket,node",
        "mem_used:node",
        "net_bw:node",
        "node_power:node",
    ];
    assert_eq!(scopes_by_metric(&data), expected);

    let load = json!({"hostname": "n02", "statistics": {"avg": 6.5, "min": 2.0, "max": 11.0}, "data": (2..12).map(f64::from).collect::<Value>()});
    assert_eq!(data["cpu_load"]["node"]["series"][1], load);
    assert_eq!(
        meta["statistics"]["flops_any"],
        json!({"unit": {"base": "F/s", "prefix": "G"}, "avg": 36.0, "min": 28.0, "max": 44.0})
    );
    assert_eq!(meta["footprint"], json!({"cpu_load_avg": 5.5, "flops_any_avg": 36.0, "mem_used_max": 111.0}));
    // Two nodes at 601 W for a sixth of an hour.
    assert_eq!((&meta["energy"], &meta["energyFootprint"]), (&json!(0.2), &json!({"node_power": 0.2})));
    vec![("job-meta.schema.json", meta), ("job-data.schema.json", data), ("cluster.schema.json", cluster())]
}

#[test]
fn a_large_job_has_no_cores_and_a_missing_metric_costs_no_other() {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    let hosts = ["n01", "n02", "n03", "n04", "n05", "n06", "n07", "n08", "n09"];
    let lines = hosts.map(|host| samples(host, start, 0)).concat();
    backend.write(
        lines.split_inclusive('\n').filter(|line| line.starts_with("flops") || line.starts_with("acc")).collect(),
    );
    let started = job(1, start, &hosts, &json!({}));
    backend.wait_for_status(backend.run_job(&started), 3);
    assert_eq!(scopes_by_metric(&backend.archived(&started, "data.json").unwrap()), ["flops_any:node"]);
}

#[test]
fn on_a_shared_node_a_job_sees_only_its_own_parts() {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 0));
    let shared = |resource| json!({"shared": "multi_user", "numAcc": 1, "resources": [merged(json!({"hostname": "n01"}), &resource)]});
    let id = backend.start_job(&job(
        1,
        start,
        &["n01"],
        &shared(json!({"hwthreads": [1, 5, 6], "accelerators": [GPUS[1]]})),
    ));

    let cases: [(&str, &[&str]); 6] = [
        ("metric=flops_any", &["flops_any node n01 - 12"]),
        ("metric=flops_any&scope=core", &["flops_any core n01 1 6", "flops_any core n01 2 6"]),
        ("metric=cpu_user&scope=socket", &["cpu_user socket n01 0 30", "cpu_user socket n01 1 60"]),
        (
            "metric=mem_bw&metric=net_bw&scope=core",
            &["mem_bw socket n01 0 10", "mem_bw socket n01 1 20", "net_bw node n01 - 7"],
        ),
        ("metric=acc_utilization&scope=accelerator", &["acc_utilization accelerator n01 0000:02:00.0 40"]),
        ("metric=acc_utilization", &["acc_utilization node n01 - 40"]),
    ];
    assert_eq!(backend.averages(id, "metric=flops_any&scope=hwthread").len(), 3);
    for (query, expected) in cases.iter() {
        assert_eq!(backend.averages(id, query), *expected, "{query}");
    }

    backend.stop_job(id, start + 600);
    backend.wait_for_status(id, 3);
    // The archive has no sockets of a metric that is measured by hwthread.
    for (query, expected) in cases.iter().filter(|(query, _)| !query.contains("socket")) {
        assert_eq!(backend.averages(id, query), *expected);
    }

    let unknown_parts = backend.start_job(&job(2, start, &["n01"], &shared(json!({}))));
    assert_eq!(
        backend.averages(unknown_parts, "metric=flops_any&metric=acc_utilization&metric=net_bw"),
        ["net_bw node n01 - 7"]
    );
}

#[test]
fn failures_are_retried_and_late_samples_are_added() {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 0));
    backend.dir.write("archive/test/0", "a file, where a folder should be");
    let started = job(1, start, &["n01", "n02"], &json!({}));
    backend.wait_for_status(backend.run_job(&started), 2);
    assert_eq!(
        backend.get(&format!("/api/jobs/used_nodes?ts={}", now())),
        json!({"usedNodes": {"test": ["n01", "n02"]}})
    );

    std::fs::remove_file(backend.dir.path("archive/test/0")).unwrap();
    assert_eq!(backend.wait_for_status(1, 3)["footprint"]["flops_any_avg"], 14.0);

    backend.write(samples("n02", start, 0));
    wait_for("the second node", || {
        backend.archived(&started, "meta.json").filter(|meta| meta["footprint"]["flops_any_avg"] == 28.0)
    });
    wait_until("an empty queue", || backend.get("/api/jobs/used_nodes?ts=4000000000")["usedNodes"] == json!({}));
    assert!(backend.files(".tmp").is_empty());
}

#[test]
fn a_stop_doesnt_wait_for_a_source_that_hangs() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let source = json!([{"scope": "*", "url": format!("http://{}", silent.local_addr().unwrap()), "timeout": "1h"}]);
    let mut backend = TestBackend::running(&json!({"metric-store-external": source}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 0));
    let id = backend.run_job(&job(1, start, &["n01"], &json!({})));

    let _held = silent.accept().unwrap();
    backend.stop().wait_for_log("goes on after the next start");

    backend.configure(&json!({"metric-store-external": null})).start();
    assert_eq!(backend.wait_for_status(id, 3)["footprint"]["flops_any_avg"], 28.0);
}

/// Returns a `cluster.json` whose nodes have this machine's hardware threads, and whose metrics have a timestep of one
/// second.
fn this_cluster() -> Value {
    let ids: Vec<_> = ccrt_system::Host::default().hwthreads().iter().map(|hwthread| hwthread.id).collect();
    let mut cluster = cluster();
    for metric in cluster["metricConfig"].as_array_mut().unwrap().iter_mut() {
        metric["timestep"] = 1.into();
    }
    cluster["subClusters"][0] = merged(
        cluster["subClusters"][0].take(),
        &json!({"nodes": "*", "topology": {"node": ids, "socket": [ids], "core": [ids]}}),
    );
    cluster
}

/// Returns the time in Unix seconds and the value of each sample of `metric` that an agent has copied to `out.lp`.
fn sent_samples(agent_folder: &TestDirectory, metric: &str) -> Vec<(i64, f64)> {
    let output = agent_folder.read("out.lp");
    let (complete_lines, _) = output.rsplit_once('\n').unwrap_or_default();

    let mut samples = Vec::new();
    for message in crate::lines::parse(complete_lines) {
        if message.series().name() == metric {
            let shown = crate::lines::show(std::slice::from_ref(&message));
            let value = shown[0].rsplit(' ').next().unwrap().parse().unwrap();
            samples.push((message.time / 1_000_000_000, value));
        }
    }
    samples
}

#[test]
fn an_agent_feeds_the_server_and_a_kill_before_archiving_loses_nothing() {
    check_archives_of_an_agents_samples();
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_archive_of_an_agents_samples_follows_the_schemas() {
    assert_valid(&check_archives_of_an_agents_samples());
}

/// Asserts that the archives have what an agent has sent, and returns each file with the name of its schema.
fn check_archives_of_an_agents_samples() -> Vec<(&'static str, Value)> {
    let mut files = Vec::new();
    let mut backend = TestBackend::new(&json!({"archive": {"delay": "2s"}}));
    backend.dir.write("archive/test/cluster.json", this_cluster().to_string());
    backend.start();

    let node = TestDirectory::new();
    let host = ccrt_system::Host::default().name().to_owned();
    node.write(
        "fixed.lp",
        "flops_any,type=hwthread,type-id=0 value=2.5\nmem_bw,type=socket,type-id=0 value=4\nnet_bw value=1\n",
    );
    let rules = json!({
        "rename_messages": {"load_one": "cpu_load"},
        "change_unit_prefix": {"name == 'mem_used'": "G"},
        "add_tags_if": [{"if": "true", "key": "cluster", "value": "test"}],
    });
    let sink = json!({"type": "http", "url": format!("http://127.0.0.1:{}/api/write", backend.port), "jwt": backend.token, "flush_delay": "0"});
    let config = json!({
        "main": {"interval": "1s", "duration": "100ms", "state_directory": "var"},
        "collectors": {"cpustat": {}, "memstat": {}, "loadavg": {}, "customcmd": {"files": ["fixed.lp"]}},
        "router": {"interval_timestamp": true, "process_messages": rules},
        "sinks": {"server": sink, "copy": {"type": "stdout", "output_file": "out.lp"}},
    });
    let agent = node.write("c.json", config.to_string()).start(&["run", "--config", "c.json"]);

    let sent = |metric: &str| sent_samples(&node, metric);
    let start = wait_for("the first rates", || sent("cpu_user").first().map(|(time, _)| *time));
    let jobs = [1, 2].map(|id| job(id, start, &[&host], &json!({})));
    let ids = jobs.each_ref().map(|job| backend.start_job(job));
    wait_until("five rounds", || sent("mem_used").last().is_some_and(|(time, _)| *time >= start + 5));
    agent.stop().expect(0, &[]);
    backend.stop_job(ids[0], start + 5);
    backend.wait_for_status(ids[0], 3);

    // A source that nobody serves keeps the second job from being archived before the kill.
    let dead_source = json!({"scope": "*", "url": format!("http://127.0.0.1:{}", free_port())});
    backend.stop().configure(&json!({"archive": {"delay": "0s"}, "metric-store-external": [dead_source]})).start();
    backend.stop_job(ids[1], start + 5);
    backend.kill();
    assert_eq!(backend.archived(&jobs[1], "meta.json"), None);
    backend.configure(&json!({"metric-store-external": null})).start();
    backend.wait_for_status(ids[1], 3);

    for job in &jobs {
        let [meta, data] = ["meta.json", "data.json"].map(|name| backend.archived(job, name).unwrap());
        for metric in ["mem_used", "cpu_load"] {
            let archived = &data[metric]["node"]["series"][0]["data"];
            for (time, value) in sent(metric).into_iter().filter(|(time, _)| (start..start + 5).contains(time)) {
                assert!(
                    // The tolerance allows for rounding to two decimals.
                    (archived[(time - start) as usize].as_f64().unwrap() - value).abs() < 0.0051,
                    "{metric} {value} {archived}"
                );
            }
        }
        assert_eq!([&meta["statistics"]["flops_any"]["avg"], &meta["statistics"]["mem_bw"]["max"]], [2.5, 4.0]);
        files.extend([("job-meta.schema.json", meta), ("job-data.schema.json", data)]);
    }
    files
}

#[test]
fn a_kill_right_after_the_stop_loses_neither_the_job_nor_its_samples() {
    let mut backend = TestBackend::running(&json!({"archive": {"delay": "3s"}}));
    let start = now() - 600;
    backend.write(samples("n01", start, 0));
    let id = backend.start_job(&job(1, start, &["n01"], &json!({})));
    backend.stop_job(id, now());
    backend.kill().start();
    assert_eq!(
        backend.wait_for_status(id, 3)["footprint"],
        json!({"cpu_load_avg": 4.5, "flops_any_avg": 28.0, "mem_used_max": 109.0})
    );
}
