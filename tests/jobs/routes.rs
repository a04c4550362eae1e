//! Tests the REST routes, with both spellings of their parameters.
//!
//! A dialect is one of those spellings, such as `items-per-page` or `items_per_page`. A job's footprint is one
//! statistic of each of a few metrics, such as `flops_any_avg`. In `wait_for_status`, 3 means that the job is archived.

use serde_json::{Value, json};

use super::harness::{TestBackend, assert_valid, job, now, samples};
use crate::http::request;
use crate::servers::process::{wait_for, wait_for_match};

/// The body of a request that has none.
const NO_BODY: &Value = &Value::Null;

#[test]
fn each_documented_route_answers_with_its_status() {
    call_each_documented_route();
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn replies_follow_the_openapi_document() {
    assert_valid(&call_each_documented_route());
}

/// Asserts each route's status, and returns each reply with the name of its schema.
fn call_each_documented_route() -> Vec<(&'static str, Value)> {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 1));
    backend.dir.run(&["user", "add", "bob"]).expect(0, &[]);

    let tag = json!([{"type": "a", "name": "b", "scope": "global"}]);
    let key = json!({"jobId": 7, "cluster": "test"});
    let changes =
        json!({"numHwthreads": 8, "walltime": 600, "partition": "work", "metaData": {"jobName": "x"}, "tags": tag});
    let calls = [
        ("POST /api/jobs/start_job/ 201", "", job(7, start, &["n01"], &changes)),
        ("POST /api/jobs/start_job/ 422", "", job(7, start, &["n01"], &changes)),
        ("GET /api/jobs/used_nodes 200", "?ts=4000000000", Value::Null),
        ("POST /api/jobs/stop_job/ 200", "", json!({"jobId": 7, "stopTime": start + 600, "jobState": "failed"})),
        ("POST /api/jobs/stop_job/ 404", "", json!({"jobId": 8, "stopTime": start + 600})),
        ("GET /api/jobs/ 200", "?with-metadata=true", Value::Null),
        ("GET /api/jobs/ 400", "?page=x", Value::Null),
        ("GET /api/jobs/{id} 200", "?all-metrics=true", Value::Null),
        ("POST /api/jobs/{id} 200", "", json!(["cpu_load"])),
        ("POST /api/jobs/tag_job/{id} 200", "", tag),
        ("PATCH /api/jobs/edit_meta/{id} 200", "", json!({"key": "k", "value": "v"})),
        ("PATCH /api/jobs/edit_meta/ 200", "", json!({"jobId": 7, "payload": {"key": "k", "value": "w"}})),
        ("GET /api/clusters/ 200", "", Value::Null),
        ("GET /api/users/ 200", "?not-just-user=false", Value::Null),
        ("DELETE /api/jobs/delete_job/ 200", "", key),
        ("DELETE /api/jobs/delete_job/{id} 422", "", Value::Null),
        ("DELETE /api/jobs/delete_job_before/{ts} 200", "", Value::Null),
    ];

    let mut cases = Vec::new();
    for (name, query, body) in calls {
        let (route, status) = name.rsplit_once(' ').unwrap();
        let reply = backend.call(&(route.replace("{id}", "1").replace("{ts}", "1") + query), &body);
        assert_eq!(reply.status.to_string(), status, "{name}: {reply:?}");
        let reply: Value = serde_json::from_str(&reply.body).unwrap();

        // The OpenAPI document spells `Meta` and `Data` in lower case, unlike the replies of cc-backend (the server
        // that ours replaces). So their values are checked against their own schemas.
        if let Some(meta) = reply.get("Meta") {
            cases.push(("schema.Job", meta.clone()));
        }
        if let Some(data) = reply["Data"].as_array() {
            cases.push(("api.JobMetricWithName", data[0].clone()));
        }
        cases.push((name, reply));
    }
    cases
}

#[test]
fn lists_are_filtered_and_paged_in_both_dialects() {
    let backend = TestBackend::running(&json!({}));
    let start = 1_700_000_000;
    backend.run_job(&job(1, start, &["n01"], &json!({"metaData": {"jobName": "50%_done", "jobScript": "ls"}})));
    backend.run_job(&job(
        2,
        start + 1000,
        &["n01", "n02"],
        &json!({"user": "bob", "metaData": {"jobName": "500 done"}}),
    ));
    backend.start_job(&job(3, start + 2000, &["n39"], &json!({"project": "p2", "partition": "big"})));

    let cases: [(&str, &[i64]); 18] = [
        ("", &[3, 2, 1]),
        ("state=running&cluster=test", &[3]),
        ("state=running&state=completed&user=alice", &[3, 1]),
        ("cluster=other", &[]),
        ("project=p1", &[2, 1]),
        ("start-time=1700000000-1700001000", &[2, 1]),
        ("startTime[from]=1700000001&startTime%5Bto%5D=1700001000", &[2]),
        ("numNodes[from]=2", &[2]),
        ("duration[from]=601", &[3]),
        ("items_per_page=2&page=2", &[1]),
        ("items-per-page=1&page=2", &[2]),
        ("state=running&items-per-page=9999999", &[3]),
        ("page=9223372036854775807", &[]),
        ("node=n02", &[2]),
        ("subCluster=fat&partition=big", &[3]),
        ("jobName=0%25_", &[1]),
        ("jobId=2", &[2]),
        ("user=%27%20OR%201=1--", &[]),
    ];
    for (query, expected) in cases {
        assert_eq!(backend.job_ids(&format!("/api/jobs/?{query}")), expected, "{query}");
    }

    let script =
        |query: &str| backend.get(&format!("/api/jobs?jobId=1{query}"))["jobs"][0]["metaData"]["jobScript"].take();
    assert_eq!([script(""), script("&with-metadata=true")], [Value::Null, json!("ls")]);
}

#[test]
fn the_jobs_of_a_node_or_a_tag_are_in_the_order_of_their_starts() {
    let backend = TestBackend::running(&json!({}));
    let tags = json!([{"type": "app", "name": "a"}]);
    for (job_id, start, user) in [(1, 30, "alice"), (2, 10, "bob"), (3, 20, "alice"), (4, 20, "alice")] {
        backend.run_job(&job(job_id, 1_700_000_000 + start, &["n01", "n02"], &json!({"user": user, "tags": tags})));
    }
    backend.run_job(&job(5, 1_700_000_000, &["n03"], &json!({})));

    for filter in ["node=n02", "tag=1", "tag=1&node=n01", "tag=1&tag=9"] {
        assert_eq!(backend.job_ids(&format!("/api/jobs/?{filter}")), [1, 4, 3, 2]);
        assert_eq!(backend.job_ids(&format!("/api/jobs/?{filter}&user=alice&items-per-page=2&page=2")), [3]);
        assert_eq!(backend.client.of("bob", "api,user").job_ids(&format!("/userapi/jobs/?{filter}")), [2]);
    }
    assert!(backend.job_ids("/api/jobs/?tag=1&node=n03").is_empty());
}

#[test]
fn a_start_is_repeated_unless_it_follows_the_last_run() {
    let backend = TestBackend::running(&json!({}));
    let start = 1_700_000_000;
    let start_again =
        |offset: i64| backend.call("POST /api/jobs/start_job/", &job(1, start + offset, &["n01"], &json!({}))).status;
    assert_eq!([0, 0, 1, -1, 86_399].map(start_again), [201, 422, 422, 422, 422]);
    backend.stop_job(1, start + 600);
    assert_eq!([0, 599, 600, 600, 90_000].map(start_again), [422, 422, 201, 422, 201]);

    let stop =
        json!({"jobId": 1, "cluster": "test", "startTime": start + 600, "stopTime": start + 700, "jobState": ""});
    let stopped = backend.send("PUT /api/jobs/stop_job/", &stop);
    assert_eq!(
        (&stopped["id"], &stopped["duration"], &stopped["jobState"]),
        (&json!(2), &json!(100), &json!("completed"))
    );
    backend.refused("PUT /api/jobs/stop_job/", &stop, 422, "already been stopped");

    // Eight clients start one job at the same time, and only one of them succeeds.
    let copies = [(); 8].map(|()| job(2, start, &["n01"], &json!({})));
    let statuses = std::thread::scope(|scope| {
        let client = &backend.client;
        copies
            .each_ref()
            .map(|job| scope.spawn(|| client.call("POST /api/jobs/start_job", job).status))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|&&status| status == 201).count(), 1, "{statuses:?}");
}

#[test]
fn the_bodies_of_older_and_of_go_adapters_are_taken() {
    let backend = TestBackend::running(&json!({}));
    let mut body = job(1, 1_700_000_000, &["n40"], &json!({"jobState": "", "subCluster": "", "exclusive": 2}));
    for key in ["concurrentJobs", "metaData", "statistics", "tags", "footprint", "energyFootprint", "id"] {
        body[key] = Value::Null;
    }
    body["resources"][0]["hwthreads"] = Value::Null;
    let found = backend.get(&format!("/api/jobs/{}", backend.start_job(&body)));
    assert_eq!([&found["Meta"]["subCluster"], &found["shared"], &found["state"]], ["fat", "single_user", "running"]);
}

#[test]
fn tags_and_metadata_reach_the_archive() {
    let backend = TestBackend::running(&json!({}));
    let started = job(1, 1_700_000_000, &["n01"], &json!({"metaData": {"a": "1"}}));
    backend.wait_for_status(backend.run_job(&started), 3);

    let [good, bad] = ["good", "bad'); DROP TABLE job;--"].map(|name| json!({"type": "review", "name": name}));
    backend.send("PATCH /api/jobs/tag_job/1", &json!([good, bad, good]));
    assert_eq!(backend.job_ids("/api/jobs/?tag=2"), [1]);
    backend.send("POST /api/jobs/edit_meta/1", &json!({"note": "n", "more": "m"}));
    let left = backend.send("DELETE /api/jobs/tag_job/1", &json!([bad]));
    assert_eq!(left["tags"], json!([{"id": 1, "type": "review", "name": "good", "scope": "global"}]));

    let wait_for_archive = |tags: &Value| {
        let expected = (tags, &json!({"a": "1", "more": "m", "note": "n"}));
        wait_for("the archive to follow", || {
            backend.archived(&started, "meta.json").filter(|meta| (&meta["tags"], &meta["metaData"]) == expected)
        })
    };
    wait_for_archive(&left["tags"]);
    assert_eq!(
        backend.send("DELETE /api/tags/", &json!([good, bad, {"type": "x", "name": "y"}])),
        "Deleted 2 of 3 tags\n"
    );
    wait_for_archive(&json!([]));
}

#[test]
fn deleting_before_a_time_leaves_what_runs_and_what_is_spared() {
    let backend = TestBackend::running(&json!({}));
    let start = 1_700_000_000;
    // The monitoring status 0 switches monitoring off, so these jobs don't wait for the archiver.
    let tagged = |kind: &str| json!({"monitoringStatus": 0, "tags": [{"type": kind, "name": "x"}]});
    backend.start_job(&job(1, start, &["n01"], &json!({})));
    backend.run_job(&job(2, start, &["n01"], &tagged("app")));
    backend.run_job(&job(3, start, &["n01"], &tagged("review")));
    backend.run_job(&job(4, start + 100, &["n01"], &json!({"monitoringStatus": 0})));

    let steps: [(&str, &[i64]); 5] = [
        ("1700000600", &[4, 3, 2, 1]),
        ("1700000601?omit-tagged=true", &[4, 3, 2, 1]),
        ("1700000601?omit-tagged=user", &[4, 3, 1]),
        ("1700000601", &[4, 1]),
        ("1700000601?by=start", &[1]),
    ];
    for (rest, left) in steps {
        backend.send(&format!("DELETE /api/jobs/delete_job_before/{rest}"), NO_BODY);
        assert_eq!(backend.job_ids("/api/jobs/"), left, "{rest}");
    }

    backend.send("DELETE /api/jobs/delete_job/1", NO_BODY);
    assert_eq!(backend.start_job(&job(5, start, &["n01"], &json!({}))), 5, "an id is never given twice");
}

#[test]
fn node_states_get_their_health_from_the_store() {
    let backend = TestBackend::running(&json!({"main": {"machine-state-dir": "machines"}}));
    backend.write(samples("n01", now() - 600, 0) + "cpu_load,cluster=test,hostname=n02 value=1\n");
    let node =
        |host: &str, states: &[&str]| json!({"hostname": host, "states": states, "cpusAllocated": 4, "jobsRunning": 1});
    let nodes = [node("n01", &["ALLOCATED"]), node("n02", &["mixed"]), node("n03", &["idle", "down"]), node("x", &[])];
    backend.send("POST /api/nodestate/", &json!({"cluster": "test", "nodes": nodes}));

    let show =
        |node: &Value| ["hostname", "subCluster", "state", "health"].map(|key| node[key].as_str().unwrap()).join(" ");
    let found: Vec<_> = backend.get("/api/nodestate")["nodes"].as_array().unwrap().iter().map(show).collect();
    assert_eq!(found, ["n01 main allocated full", "n02 main mixed partial", "n03 main down full", "x  unknown failed"]);

    backend.send("PUT /api/machine_state/test/n01", &json!({"bios": 2}));
    assert_eq!(backend.get("/api/machine_state/test/n01"), json!({"bios": 2}));
    backend.refused("GET /api/machine_state/test/n02", NO_BODY, 404, "no state");
    backend.refused("PUT /api/machine_state/%2E%2E/n01", NO_BODY, 400, "cluster");
    backend.refused("GET /api/machine_state/test/..%2F..%2Fconfig", NO_BODY, 400, "host");
}

#[test]
fn users_are_managed_by_command_by_flag_and_by_route() {
    let backend = TestBackend::running(&json!({"auth": {"jwts": {"max-age": "1h"}}}));
    let run = |line: &str| backend.dir.run(&line.split(' ').collect::<Vec<_>>());
    // The command prints a generated password of 20 characters.
    assert_eq!(run("user add mia --roles manager,api --projects p1").expect_clean().trim().len(), 20);
    run("user add mia").expect(2, &["mia exists already"]);
    run("user edit mia --add-project p2 --remove-project p1").expect_clean();

    let token = run("server -add-user slurm:api: -jwt slurm").expect_clean();
    assert_eq!(
        request(backend.port, "GET /api/jobs/", &[&format!("X-Auth-Token: {}", token.trim())], "").unwrap().status,
        200
    );
    let claims = ccrt_auth::TokenClaims::verify(token.trim(), &super::harness::KEY.public()).unwrap();
    assert_eq!(claims.exp.unwrap() - claims.iat.unwrap(), 3600);

    backend.send("POST /config/users/", &json!("username=bob&password=secret&role=user&name=Bob"));
    backend.refused("POST /config/users/", &json!("username=eve&role=user"), 400, "password");
    backend.send("POST /api/user/bob", &json!({"add-role": "support"}));
    backend.refused("POST /api/user/nobody", &json!({"add-role": "support"}), 422, "nobody");
    backend.send("DELETE /config/users/?username=slurm", NO_BODY);

    let listed = run("user list").expect_clean();
    let words: Vec<_> =
        listed.lines().skip(1).map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(words, ["bob user,support local Bob", "mia api,manager p2 local"]);
    // `$2` is the start of a bcrypt hash.
    assert!(!backend.get("/api/users/").to_string().contains("$2"));
}

#[test]
fn a_job_beyond_its_walltime_is_stopped_and_running_jobs_get_footprints() {
    let changes = json!({"main": {"stop-jobs-exceeding-walltime": 60}, "cron": {"footprint-worker": "100ms"}});
    let backend = TestBackend::running(&changes);
    let start = now() - 600;
    backend.write(samples("n01", start, 0));
    let late = backend.start_job(&job(1, start, &["n01"], &json!({"walltime": 500})));
    let busy = backend.start_job(&job(2, start, &["n01"], &json!({"walltime": 5000})));

    let ended = backend.wait_for_status(late, 3);
    assert_eq!((&ended["jobState"], &ended["duration"]), (&json!("failed"), &json!(500)));

    let running = wait_for_match(
        "a footprint",
        || backend.get(&format!("/api/jobs/{busy}")),
        |job| job["footprint"] != json!({}),
    );
    assert_eq!((&running["state"], &running["footprint"]["flops_any_avg"]), (&json!("running"), &json!(28.0)));
}
