//! Compares the store with cc-metric-store's answers and files. The fixtures are what cc-metric-store 1.5.4 made of our
//! input.
//!
//! cc-metric-store, which names here call the reference, is the program that `runtime store` replaces.

use std::fs;

use serde_json::{Value, json};

use super::harness::{
    StoreApiClient, TestStore, archive_config, fixture, load_series, minute_lines, minute_values, now, values_by_time,
};

/// Returns the text of a file in `tests/data/store/reference`.
fn read_fixture(name: &str) -> String {
    fs::read_to_string(fixture("reference").join(name)).unwrap()
}

/// Returns a store that doesn't run yet, and that accepts the fixtures' fixed times, whatever this machine's clock
/// says.
fn store_for_fixtures() -> TestStore {
    let mut store = TestStore::new(&archive_config());
    store.configure(&json!({"metric-store": {"max-future": "80000h"}}));
    store
}

/// Returns each host of a reply with its answers, without what may differ from cc-metric-store's reply: digits after
/// the second decimal, the wording of errors, the order of hosts, and our own keys.
fn comparable(reply: &Value) -> Vec<(Value, Vec<Value>)> {
    let round = |number: &Value| json!(number.as_f64().map(|number| format!("{number:.2}")));
    let answer = |answer: &Value| {
        let data: Vec<_> = answer["data"].as_array().into_iter().flatten().map(round).collect();
        let statistics = ["avg", "min", "max"].map(|key| round(&answer[key]));
        json!([answer["from"], answer["to"], answer["resolution"], statistics, data, answer["error"].is_string()])
    };

    let mut all = Vec::new();
    for (index, answers) in reply["results"].as_array().unwrap().iter().enumerate() {
        let host = reply["queries"][index]["host"].clone();
        all.push((host, answers.as_array().unwrap().iter().map(answer).collect::<Vec<_>>()));
    }
    all.sort_by_key(|(host, _)| host.to_string());
    all
}

/// Returns the recorded queries, each with its `request` and cc-metric-store's `reply`.
fn recorded_cases() -> Vec<Value> {
    read_fixture("answers.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Asserts that a store answers every recorded query as cc-metric-store did.
#[track_caller]
fn assert_recorded_answers(client: StoreApiClient) {
    for case in recorded_cases() {
        assert_eq!(comparable(&client.query(&case["request"])), comparable(&case["reply"]), "{}", case["request"]);
    }
}

#[test]
fn the_same_writes_give_the_recorded_answers_also_through_each_export() {
    let mut store = store_for_fixtures();
    store.start();
    store.write(read_fixture("input.lp"));
    assert_recorded_answers(store.client);
    store.kill();

    for (format, ending) in [("wal", ".bin"), ("json", ".json")] {
        let export = ["store", "export", "--to", format, "--format", format];
        store.dir.run(&export).expect(0, &["wrote 2 hosts"]);
        store.dir.run(&export).expect(2, &["isn't empty"]);
        assert!(store.files(ending).iter().any(|path| path.starts_with(store.dir.path(format))));
        let mut other = store_for_fixtures();
        other.copy_in(&store.dir.path(format), "data").start();
        assert_recorded_answers(other.client);
    }
}

#[test]
fn its_log_is_read_once_and_up_to_a_tear() {
    let mut store = store_for_fixtures();
    store.copy_in(&fixture("reference/wal"), "data");
    let log = fs::read(store.dir.path("data/alex/a01/current.wal")).unwrap();
    store.dir.write("data/alex/a01/current.wal", [&log[..], &log[4..20]].concat());
    store.dir.write("data/alex/a01/1.bin", "damaged").write("data/alex/a01/2.json", "{");

    store.configure(&json!({"metric-store": {"cleanup": null}})).start();
    assert_recorded_answers(store.client);
    assert!(
        ["the log is torn", "1.bin: the file is damaged", "2.json: EOF"]
            .iter()
            .all(|words| store.log().contains(words))
    );

    // The files are read only once, so freed samples stay away after a restart.
    store.free(4_000_000_000, &json!([[]]));
    store.kill().start();
    assert_eq!(store.count("series"), 0);
}

#[test]
fn its_snapshots_and_its_archive_are_read() {
    let start = read_fixture("snapshots.lp").split(['\n', ' ']).nth(2).unwrap().parse::<i64>().unwrap();
    for (source, folder) in [("bin", "data"), ("json", "data"), ("archive", "archive")] {
        let mut store = store_for_fixtures();
        store.copy_in(&fixture("reference").join(source), folder).start();
        let values = |query: Value| Vec::from_iter(values_by_time(&store.answer(&query, start - 9, start + 9)));
        let expected = |values: [f64; 3]| Vec::from_iter([start, start + 1, start + 3].into_iter().zip(values));
        assert_eq!(values(json!({"metric": "fast", "host": "a01"})), expected([0.1, 1.2, 3.4]), "{source}");
        let part = json!({"metric": "fast", "host": "a02", "type": "hwthread", "type-ids": ["1"]});
        assert_eq!(values(part), expected([20.1, 21.2, 23.4]), "{source}");
    }
}

#[test]
fn json_checkpoints_follow_memory() {
    let mut store = TestStore::running(&json!({"metric-store": {"checkpoints": {"file-format": "json"}}}));
    let start = now() - 86_400;
    store.write(minute_lines(&load_series("a"), start, 0..1440));
    store.stop().start();
    store.free(start + 60_000, &json!([[]]));
    assert!(!store.log().contains("read cc-metric-store's files"));

    let mut other = TestStore::new(&json!({}));
    other.copy_in(&store.dir.path("data/alex"), "data/alex").start();
    assert_eq!(other.load("a", start), minute_values(1000..1440));
}

/// Runs if `CCRT_REFERENCE_STORE` is the path of cc-metric-store.
#[test]
#[cfg_attr(not(has_cc_metric_store), ignore = "CCRT_REFERENCE_STORE isn't set")]
fn beside_the_reference_the_answers_agree_and_it_opens_our_files() {
    let program = crate::support::external_program("CCRT_REFERENCE_STORE");
    let mut ours = TestStore::running(&json!({}));
    let mut theirs = TestStore::new(&json!({}));
    let start = now() - 86_400;
    fs::create_dir(theirs.dir.path("data")).unwrap();
    theirs.start_with(&program, &[]);

    let mut random = fastrand::Rng::with_seed(1);
    let line = |index: i64| {
        let metric = ["flops", "clock"][index as usize % 2];
        let core = index / 2 % 2;
        let time = start + index / 4 * 60;
        format!("{metric},cluster=alex,hostname=a,type=core,type-id={core} value={} {time}\n", random.u32(..9999))
    };
    let lines: String = (0..4 * 1440).map(line).collect();
    ours.write(&lines);
    theirs.write(&lines);

    for _ in 0..200 {
        let query = json!({
            "metric": random.choice(["flops", "clock"]), "host": "a", "type": random.choice([None, Some("core")]),
            "type-ids": ["1", "0"], "aggreg": random.bool(), "resolution": random.choice([0, 60, 120, 600]),
        });
        let from = start + random.i64(0..20_000);
        let to = start + random.i64(60_000..90_000);
        let request = json!({"from": from, "to": to, "with-stats": false, "queries": [query]});
        assert!(comparable(&ours.query(&request)) == comparable(&theirs.query(&request)), "{request}");
    }

    let health = json!({"cluster": "alex", "nodes": ["a", "b"], "metric-names": ["flops", "load"]}).to_string();
    assert_eq!(ours.json("GET /api/healthcheck", &health), theirs.json("GET /api/healthcheck", &health));

    let whole_day = |client: StoreApiClient| {
        client.answer(&json!({"metric": "flops", "host": "a"}), start - 600, now() + 600)["data"].take()
    };
    let expected = whole_day(ours.client);
    ours.configure(&json!({"metric-store": {"checkpoints": {"file-format": "json"}}})).kill().start();
    ours.stop().dir.run(&["store", "export", "--to", "back"]).expect(0, &[]);

    // cc-metric-store opens an export, our JSON checkpoints, and an export's log alone, which has only the day's end.
    theirs.kill().copy_in(&ours.dir.path("back"), "back").copy_in(&ours.dir.path("data"), "mirror");
    for path in theirs.copy_in(&ours.dir.path("back"), "wal").files(".bin") {
        if path.to_str().unwrap().contains("/wal/") {
            fs::remove_file(path).unwrap();
        }
    }
    for (folder, first) in [("back", 0), ("mirror", 0), ("wal", 1429)] {
        theirs
            .kill()
            .configure(&json!({"metric-store": {"checkpoints": {"directory": folder}}}))
            .start_with(&program, &[]);
        assert!(
            whole_day(theirs.client).as_array().unwrap()[..] == expected.as_array().unwrap()[first..],
            "{folder}: {}",
            whole_day(theirs.client)
        );
    }
}
