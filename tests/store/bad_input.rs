//! Tests the store with bad lines, bad requests, damaged files and a full disk.

use std::fs;

use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::json;

use super::harness::{TestStore, archive_config, load_series, minute_lines, minute_values, now};
use crate::servers::process::{free_port, wait_until};

#[test]
fn bad_lines_are_named_and_good_ones_are_kept() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 600;
    let series = load_series("a");
    let bad = [
        ("junk".into(), "there is no field"),
        (format!("{series} other=1"), "expected a number in the field"),
        (format!("{series} value=true"), "expected a number in the field"),
        ("load,cluster=alex value=1".into(), "there is no hostname"),
        ("load,hostname=a value=1".into(), "there is no cluster"),
        (format!("{series} value=1 {}", now() + 400 * 86_400), "the timestamp is too far in the future"),
        (format!("{series} value=1 99999999999"), "the timestamp is before the year 2000"),
        (format!("{series},type={} value=1", "x".repeat(300)), "a type and its id are longer"),
    ];

    // Each bad line follows a good one.
    let lines = bad.iter().zip(0..).map(|((line, _), step)| minute_lines(&series, start, step..step + 1) + line + "\n");
    let reply = store.call("POST /api/write", lines.collect::<String>());
    assert!(reply.status == 400 && reply.head.contains("ccrt-refused: 8"), "{reply:?}");
    for ((_, reason), index) in bad.iter().zip(1..) {
        assert!(reply.body.contains(&format!("line {}: {reason}", 2 * index)), "{reply:?}");
    }
    assert!(store.call("POST /api/write", "junk\n".repeat(25)).body.contains("; and 15 more"));

    store.kill().start();
    assert_eq!(store.load("a", start), minute_values(0..8));
}

#[test]
fn an_unconfigured_metric_is_counted_and_logged_once() {
    let store = TestStore::running(&json!({}));
    for host in 0..3 {
        store.write(format!("odd,cluster=alex,hostname=h{host} value=1\nodd event=\"x\""));
    }
    assert_eq!((store.count("unconfigured"), store.count("series"), store.log().matches("\"odd\"").count()), (6, 0, 1));
}

#[test]
fn no_name_becomes_a_path() {
    let mut store = TestStore::new(&archive_config());
    store.configure(&json!({"metric-store": {"checkpoints": {"directory": "in/data", "file-format": "json"}}})).start();
    for name in ["..", "../out", "a/b", ".ccrt", "a\\b"] {
        for line in [load_series(name), format!("load,hostname=h,cluster={name}")] {
            assert_eq!(store.call("POST /api/write", line + " value=1").status, 400);
        }
        assert_eq!(store.query(&json!({"cluster": name, "for-all-nodes": ["load"]}))["results"], json!([]));
    }
    assert_eq!(store.call("POST /api/write?cluster=%2e%2e%2fout", "load,hostname=h value=1").status, 400);
    store.write(load_series("h") + ",type=../../x,type-id=/y value=1");
    store.stop();

    let mut folders = Vec::new();
    for path in store.files("") {
        let folder = path.parent().unwrap().strip_prefix(store.dir.path("")).unwrap().display().to_string();
        if !folder.is_empty() {
            folders.push(folder);
        }
    }
    folders.sort();
    assert_eq!(
        folders,
        ["in/data/.ccrt/log", "in/data/.ccrt/reference", "in/data/.ccrt/snapshots/alex", "in/data/alex/h"]
    );
}

#[test]
fn an_enormous_query_is_refused() {
    let store = TestStore::running(&json!({"metric-store": {"max-query-values": 20_000}}));
    let start = now() - 86_400;
    store.write(minute_lines(&load_series("a"), start, 0..1000));
    let one = json!({"metric": "load", "host": "a"});
    let ids = vec!["1"; 1000];
    let product =
        json!({"metric": "load", "host": "a", "type": "x", "type-ids": ids, "subtype": "y", "subtype-ids": ids});
    let status = |from: i64, to: i64, queries: &[_]| {
        store
            .call("GET /api/query", json!({"cluster": "alex", "from": from, "to": to, "queries": queries}).to_string())
            .status
    };

    let many = vec![one; 30];
    assert_eq!([status(0, now(), &many[..1]), status(i64::MIN, i64::MAX, &many[..1])], [400; 2]);
    assert_eq!([status(start, start + 60_000, &many), status(start, start + 60, &[product])], [400; 2]);
    assert_eq!([status(start, start + 60_000, &many[..9]), status(i64::MAX, i64::MIN, &many)], [200; 2]);
    assert_eq!([status(i64::MAX - 5, i64::MAX, &many), status(i64::MIN, i64::MIN + 5, &many)], [200; 2]);
}

#[test]
fn a_small_answer_that_takes_enormous_work_is_refused() {
    let store = TestStore::running(&json!({"metric-store": {"max-query-values": 20_000}}));
    let start = now() - 86_400;
    let cpu_series = |id| format!("flops,cluster=alex,hostname=a,type=cpu,type-id={id}");
    store.write(
        (0..400)
            .flat_map(|id| [0..1, 999..1000].map(|steps| minute_lines(&cpu_series(id), start, steps)))
            .collect::<String>(),
    );
    let request =
        json!({"cluster": "alex", "from": start, "to": start + 60_000, "queries": [{"metric": "flops", "host": "a"}]});
    assert_eq!(store.call("GET /api/query", request.to_string()).status, 400);
}

#[test]
fn milliseconds_free_nothing() {
    let store = TestStore::running(&json!({}));
    let start = now() - 3600;
    store.write(minute_lines(&load_series("a"), start, 0..5));
    assert_eq!(store.call(&format!("POST /api/free?to={}", (start - 60) * 1000), "[[]]").status, 400);
    assert_eq!(store.load("a", start), minute_values(0..5));
}

#[test]
fn deleted_files_are_written_again() {
    for folder in ["log", "snapshots", ""] {
        let mut store = TestStore::running(&json!({}));
        let start = now() - 3600;
        store.write(minute_lines(&load_series("a"), start, 0..5));
        store.stop().start();
        store.write(minute_lines(&load_series("b"), start, 0..5));
        fs::remove_dir_all(store.dir.path(&format!("data/.ccrt/{folder}"))).unwrap();
        let lines = minute_lines(&load_series("c"), start, 0..5);
        wait_until("a write to be taken", || store.call("POST /api/write", &lines).status == 200);

        if folder == "snapshots" {
            store.stop();
        } else {
            store.kill();
        }
        store.start();
        assert_eq!(["a", "b", "c"].map(|host| store.load(host, start) == minute_values(0..5)), [true; 3], "{folder:?}");
    }
}

#[test]
fn damage_is_reported_and_the_rest_loads() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 3600;
    store.write(minute_lines(&load_series("a"), start, 0..5) + &minute_lines(&load_series("b"), start, 0..5));
    store.stop().start();
    for host in ["c", "d", "e"] {
        store.write(minute_lines(&load_series(host), start, 0..5));
    }
    store.kill();

    // Flip a bit in the snapshot of `a` and in the record of `c`, and cut the record of `e` short.
    let snapshot = &store.files("a.snap")[0];
    let log = &store.files(".log")[0];
    for (path, flipped, cut) in [(snapshot, 30, 0), (log, 60, 3)] {
        let mut bytes = fs::read(path).unwrap();
        bytes[flipped] ^= 1;
        fs::write(path, &bytes[..bytes.len() - cut]).unwrap();
    }

    store.start();
    let log = store.log();
    assert!(log.contains("a.snap: the snapshot is damaged") && log.contains("torn or damaged; 10 samples"), "{log}");
    let found = ["a", "b", "c", "d", "e"].map(|host| store.load(host, start) == minute_values(0..5));
    assert_eq!((found, store.files(".damaged").len()), ([false, true, false, true, false], 1));
}

#[test]
fn on_a_full_disk_writes_are_refused_and_reads_go_on() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 86_400;
    let limit_file_size =
        |current| prlimit(Some(store.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    let lines = |steps| minute_lines(&load_series("a"), start, steps);
    store.write(lines(0..100));

    limit_file_size(Some(4096));
    let reply = store.call("POST /api/write", lines(100..1000));
    assert!(reply.status == 503 && reply.head.contains("retry-after") && reply.body.contains("can't write the log"));
    assert_eq!(store.load("a", start), minute_values(0..100));
    assert_eq!(store.json("GET /api/status", "")["failures"].as_array().unwrap().len(), 1);

    limit_file_size(None);
    store.write(lines(100..1000));
    store.kill().start();
    assert_eq!(store.load("a", start), minute_values(0..1000));
    assert!(store.log().contains("writes are taken again") && !store.log().contains("torn"));
}

#[test]
fn a_second_store_on_the_same_directory_is_refused() {
    let mut store = TestStore::running(&json!({}));
    store.configure(&json!({"main": {"addr": format!("127.0.0.1:{}", free_port())}}));
    store.dir.run(&["store"]).expect(2, &["data: another process is using it"]);
    store.dir.run(&["store", "export", "--to", "out"]).expect(2, &["another process is using it"]);
    store.write(load_series("a") + " value=1");
}
