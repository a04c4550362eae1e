//! Tests the store's files: their first version, which every release must read, and changes to the configuration.
//!
//! A snapshot holds one host's samples as of the last checkpoint, and the log holds the writes since then.

use std::fs;

use serde_json::json;

use super::harness::{TestStore, archive_config, fixture, load_series, minute_lines, minute_values, now};

#[test]
fn the_files_of_the_first_release_are_read() {
    let mut store = TestStore::new(&archive_config());
    store.copy_in(&fixture("format-1"), ".").start();
    let start = 1_700_000_000;
    // The archive has the first 10 minutes, the snapshot up to 600, and the log the rest.
    assert_eq!(store.load("a", start), minute_values(0..610));

    let part = |id| json!({"metric": "flops", "host": "b", "type": "gpu", "type-ids": [id], "subtype": "mig", "subtype-ids": ["x"]});
    let values = |id| store.answer(&part(id), start, start + 86_400)["data"].take();
    assert_eq!(values("constant"), json!([2.5, null, 2.5, 2.5, 2.5, 2.5, 2.5]));
    assert_eq!(values("few"), json!([1e-300, -7.0]));
    assert_eq!(values("floats"), (1..=8).map(|divisor| 1.0 / f64::from(3 * divisor)).collect::<serde_json::Value>());
    assert!(!store.log().contains("error"));
}

#[test]
fn a_file_of_a_later_release_stops_the_start_and_stays() {
    let mut store = TestStore::new(&json!({}));
    let path = store.copy_in(&fixture("format-1"), ".").files("a.snap").remove(0);
    // The magic, version 2, and their checksum.
    fs::write(&path, b"CCRTSNAP\x02\0\0\0\x06\xbe\x5e\x78").unwrap();
    store.dir.run(&["store"]).expect(2, &["a.snap: it has format 2, from a later release"]);

    fs::remove_file(path).unwrap();
    store
        .dir
        .write("data/.ccrt/reference/imported", r#"{"version": 2}"#)
        .run(&["store"])
        .expect(2, &["imported: it has format 2"]);
}

#[test]
fn samples_outlast_changes_to_their_metric() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 3600;
    store.write(minute_lines(&load_series("a"), start, 0..2));
    store.kill().configure(&json!({"metrics": {"load": null}})).start();
    store.stop().configure(&json!({"metrics": {"load": {"frequency": 30}}})).start();
    assert_eq!(store.load("a", start), json!([0.1, null, 1.1]));
}

#[test]
fn a_coarser_frequency_loses_no_sample() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 3600;
    store.write(minute_lines(&load_series("a"), start, 0..10));
    store.stop().start();
    store.write(minute_lines(&load_series("a"), start, 10..20));
    store.kill().configure(&json!({"metrics": {"load": {"frequency": 600}}})).start();
    store.stop().configure(&json!({"metrics": {"load": {"frequency": 60}}})).start();
    assert_eq!(store.load("a", start), minute_values(0..20));
}

#[test]
fn an_export_takes_nothing_from_the_store() {
    let mut store = TestStore::new(&json!({}));
    let start = now() - 3600;
    store.dir.run(&["store", "export", "--to", "out"]).expect(2, &["there is no store in"]);

    store.start();
    store.write((0..40).map(|host| minute_lines(&load_series(&format!("h{host}")), start, 0..20)).collect::<String>());
    store.write(minute_lines(&load_series("a"), start, 0..20));

    // A store with this configuration would free samples at once, which an export must not do.
    let tight = json!({"memory-cap": "64KiB", "retention-in-memory": "1m", "cleanup": {"interval": "1ms"}});
    store.stop().configure(&json!({"metric-store": tight}));
    store.dir.run(&["store", "export", "--to", "out"]).expect(0, &["wrote 41 hosts"]);
    store.configure(&json!({"metric-store": {"memory-cap": 1, "retention-in-memory": "48h"}})).start();
    assert_eq!(store.load("a", start), minute_values(0..20));
}

#[test]
fn a_large_log_brings_the_checkpoint_forward() {
    let store = TestStore::running(&json!({"metric-store": {"checkpoints": {"max-wal-size": 1000}}}));
    store.write(minute_lines(&load_series("a"), now() - 86_400, 0..200));
    store.wait_for_count("checkpoints", 1);
    assert_eq!((store.files(".log").len(), store.files("a.snap").len()), (0, 1));
}
