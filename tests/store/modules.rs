//! Tests that the modules of a store's rules can be uploaded, shadowed and tapped, as an agent's can.
//!
//! A shadow is a candidate version of a module that runs on a copy of the messages, with no effect. A tap is a live
//! copy of the messages at one stage of the rules.

use std::path::Path;

use ccrt_api::{TapRequest, UploadMetadata};
use ccrt_pipeline::{HostedChain, ModuleChange, ModuleChangeError, TapError};
use ccrt_store::{Aggregation, MetricStore, StoreHooks, StoreOptions, StoredMetric, WriteBatch};
use serde_json::json;
use tokio::sync::mpsc;

use super::harness::{TestStore, load_series, minute_values, now};
use crate::servers::process::{wait_for, wait_until};
use crate::stamp_guest::{stamp_variant, upload_metadata};
use crate::support::{SCRATCH_DIRECTORY, TestDirectory, config_node, guest_path, process_context};

/// Opens a store whose rules are the module `m`, which tags each message with `by=file`.
fn store_with_module(folder: &Path) -> MetricStore {
    let modules = json!({"m": {"path": guest_path("stamp"), "config": {"label": "file"}, "limits": {"call": "60s"}}});
    let rules = config_node(&json!({"modules": ["m"]}));
    let chain = HostedChain::start(
        "store",
        Some(&rules),
        &config_node(&modules),
        &config_node(&json!({})),
        process_context(folder),
    )
    .unwrap();
    let metrics = [("load".to_owned(), StoredMetric { frequency: 60, aggregation: Aggregation::None })];
    MetricStore::open(StoreOptions::new(folder, metrics), StoreHooks { rules: Some(chain), running_jobs: None })
        .unwrap()
}

#[test]
fn a_module_of_the_store_is_tapped_shadowed_promoted_and_rolled_back() {
    let dir = TestDirectory::new();
    let store = store_with_module(&dir.path("data"));
    let host = store.module_host().unwrap();
    let (sender, mut tapped) = mpsc::channel(8);
    host.tap(TapRequest { stage: "m@store".into(), ..TapRequest::default() }, sender).unwrap();
    let mut write_and_read_tap = || {
        store.write(WriteBatch::of(format!("{} value=1 {}", load_series("a"), now()))).wait().unwrap();
        String::from_utf8(tapped.try_recv().unwrap().to_vec()).unwrap()
    };
    assert!(write_and_read_tap().contains("by=file"));

    let code = stamp_variant(0);
    let metadata = UploadMetadata { shadow: true, ..upload_metadata(&code, json!({"label": "upload"})) };
    host.change_module("m", ModuleChange::Upload { metadata, code: code.into() }, "test").unwrap();
    assert!(write_and_read_tap().contains("by=file"));
    let report = wait_for("the shadow's report", || {
        let (_, report) = host.module_statuses().remove(0).shadow?;
        (report.compared > 0).then_some(report)
    });
    assert_eq!((report.compared, report.changed), (1, 1));

    host.change_module("m", ModuleChange::Promote, "test").unwrap();
    assert!(write_and_read_tap().contains("by=upload"));
    host.change_module("m", ModuleChange::RollBack, "test").unwrap();
    assert!(write_and_read_tap().contains("by=file"));
}

#[test]
fn an_unknown_module_or_stage_and_a_closed_store_are_refused() {
    let dir = TestDirectory::new();
    let store = store_with_module(&dir.path("data"));
    let host = store.module_host().unwrap();
    let tap = |stage: &str| host.tap(TapRequest { stage: stage.into(), ..TapRequest::default() }, mpsc::channel(1).0);

    let change = host.change_module("other", ModuleChange::Promote, "test");
    assert!(matches!(change, Err(ModuleChangeError::UnknownModule(_))), "{change:?}");
    assert_eq!(tap("router").unwrap_err().to_string(), r#"unknown stage "router"; choose from store, m@store"#);

    store.close().unwrap();
    assert!(matches!(tap("store"), Err(TapError::Stopped("store"))));
}

#[test]
fn the_store_reads_tables_and_keeps_what_a_module_flushes_at_a_stop() {
    let mut store = TestStore::new(&json!({
        "main": {"state_directory": format!("{SCRATCH_DIRECTORY}/state")},
        "tables": {"nodes": {"file": "nodes.csv", "key": "node"}},
        "metric-store": {"process_messages": {
            "lookup": [{"table": "nodes", "by": "hostname", "tags": ["cluster"]}],
            "downsample": {"every": "1m", "function": "max"},
        }},
    }));
    store.dir.write("nodes.csv", "node,cluster\na,alex\n");
    store.start();
    let minute = now() / 60 * 60 - 600;
    let line = |value, second| format!("load,cluster=other,hostname=a,type=node value={value} {}\n", minute + second);
    store.write(line(0.1, 0) + &line(0.0, 30) + &line(1.1, 60) + &line(0.0, 70));
    wait_until("the first minute", || store.load("a", minute)[0] == 0.1);
    store.stop().start();
    assert_eq!(store.load("a", minute), minute_values(0..2));
}
