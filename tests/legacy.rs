//! Tests the router's older keys, which cc-metric-collector had before `process_messages`.
//!
//! cc-metric-collector is the node agent whose configuration ccrt also reads. A round is one call of each collector.

use serde_json::{Value, json};

use crate::lines::without_times;
use crate::node::{RUN_ONCE, config_text, node_directory};

/// Runs one round in which the lines of `input` pass `router`, and asserts that `expected` comes out, without times and
/// without the node's own host name.
#[track_caller]
fn check_router(router: Value, input: &str, expected: &[&str]) {
    let sinks = json!({"out": {"type": "stdout", "meta_as_tags": ["oldname"]}});
    let sections = json!({"collectors": {"customcmd": {"files": ["in.lp"]}}, "router": router, "sinks": sinks});
    let output =
        node_directory().write("in.lp", input).write("c.json", config_text(&sections)).run(RUN_ONCE).expect_clean();
    assert_eq!(without_times(&output.replace(",hostname=node01", "")), expected);
}

#[test]
fn they_run_in_the_manuals_order_with_a_second_pass_after_renaming() {
    let router = json!({
        "normalize_units": true,
        "change_unit_prefix": {"new": "G"},
        "rename_metrics": {"old": "new", "rx_bw": "rx"},
        "del_tags": [{"key": "first", "value": "*", "if": "name == 'new'"}],
        "add_tags": [
            {"key": "cluster", "value": "c1", "if": "*"},
            {"key": "first", "value": "y", "if": "name == 'old'"},
            {"key": "second", "value": "y", "if": "name == 'new'"},
        ],
        "drop_metrics": ["rx"],
        "drop_metrics_if": ["match('temp_core_%d+', metric.Name())", "match('cpu', type) && type-id == 0"],
    });
    let input = "old,unit=kB value=2500000\nrx value=1\nrx_bw,unit=bytes/sec value=2\ntemp_core_1 value=3\nf,type=cpu,type-id=0 value=4\nf,type=cpu,type-id=1 value=5";
    let expected = [
        "new,cluster=c1,oldname=old,second=y,unit=GB value=2.5",
        "rx,cluster=c1,oldname=rx_bw,unit=B/s value=2",
        "f,cluster=c1,type=cpu,type-id=1 value=5",
    ];
    check_router(router, input, &expected);
}

#[test]
fn they_join_the_stages_of_process_messages_which_gets_no_second_pass() {
    let router = json!({
        "drop_metrics": ["b"],
        "delete_tags": [{"key": "k", "if": "hostname == 'node01'"}],
        "process_messages": {
            "rename_messages": {"a": "b"},
            "add_tags_if": [{"if": "name == 'b'", "key": "late", "value": "y"}, {"if": "*", "key": "k", "value": "v"}],
        },
    });
    check_router(
        router,
        "a value=1\nb value=2\nc,hostname=other value=3",
        &["b,oldname=a value=1", "c,hostname=other,k=v value=3"],
    );
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn every_sites_router_loads() {
    let sites = crate::support::compatibility_data("site-configs");
    let routers: Vec<_> = sites
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path().join("router.json"))
        .filter(|path| path.exists())
        .collect();
    assert_eq!(routers.len(), 7);
    for router in routers {
        let output = node_directory()
            .write("c.json", config_text(&json!({"router": router})))
            .run(RUN_ONCE)
            .expect(0, &[])
            .stdout;
        assert!(output.starts_with("cpu_load,cluster="), "{output}");
    }
}
