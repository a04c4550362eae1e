//! Tests that the JSON Schemas of `runtime schema` accept what ccrt reads, and refuse wrong values.

use std::collections::BTreeSet;
use std::path::Path;

use ccrt_config::{ConfigNode, ConfigWarnings};
use serde_json::{Value, json};

use crate::support::{TestDirectory, compatibility_data, files_below, repository_path};

/// Returns the schema that `runtime schema KIND` prints.
fn printed_schema(kind: &str) -> Value {
    serde_json::from_str(&TestDirectory::new().run(&["schema", kind]).expect_clean()).unwrap()
}

/// Validates `value` with an independent validator. `fragment` selects a part of the schema, such as
/// `#/definitions/sinks`, or is empty for the whole schema.
fn validate(schema: &Value, fragment: &str, value: &Value) -> Result<(), String> {
    let mut compiler = boon::Compiler::new();
    compiler.add_resource("file:///schema.json", schema.clone()).unwrap();
    let mut compiled = boon::Schemas::new();
    let index = compiler.compile(&format!("file:///schema.json{fragment}"), &mut compiled).unwrap();
    compiled.validate(value, index).map_err(|error| format!("{error:#}"))
}

/// Asserts that the file, which may have comments or be YAML, is valid.
#[track_caller]
fn assert_valid(schema: &Value, fragment: &str, file: &Path) {
    let node = ConfigNode::read(file, &ConfigWarnings::default()).unwrap();
    let value = serde_json::from_str(&node.to_json()).unwrap();
    if let Err(error) = validate(schema, fragment, &value) {
        panic!("{}: {error}", file.display());
    }
}

#[test]
fn the_agents_examples_are_valid() {
    let schema = printed_schema("agent");
    for file in ["bridge.json", "default.json", "guests.json", "node.json", "relay.json", "solanum.yml"] {
        assert_valid(&schema, "", &repository_path("configs").join(file));
    }
}

#[test]
#[cfg(all(feature = "server", feature = "slurm"))]
fn the_other_examples_are_valid() {
    assert_valid(&printed_schema("store"), "", &repository_path("configs/store.json"));
    assert_valid(&printed_schema("server"), "", &repository_path("configs/server.json"));
    assert_valid(&printed_schema("slurm"), "", &repository_path("configs/slurm.json"));
    assert_valid(&printed_schema("cluster"), "", &repository_path("tests/data/jobs/cluster.json"));
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_agent_files_of_production_sites_are_valid() {
    let schema = printed_schema("agent");
    let folder = compatibility_data("site-configs");
    let mut checked = 0;
    for file in files_below(&folder) {
        let name = file.file_name().unwrap().to_str().unwrap();
        let section =
            ["collectors", "receivers", "router", "sinks"].into_iter().find(|section| name.starts_with(section));
        match section {
            Some(section) => assert_valid(&schema, &format!("#/definitions/{section}"), &folder.join(&file)),
            None if name.starts_with("config") => assert_valid(&schema, "", &folder.join(&file)),
            None => continue,
        }
        checked += 1;
    }
    assert!(checked >= 35, "only {checked} files were found");
}

#[test]
#[cfg(feature = "server")]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_clusters_and_the_store_of_production_sites_are_valid() {
    assert_valid(&printed_schema("store"), "", &compatibility_data("store-config-2023.json"));
    let schema = printed_schema("cluster");
    for cluster in ["alex", "emmy", "fritz", "meggie", "tinyfat", "tinygpu", "woody"] {
        assert_valid(&schema, "", &compatibility_data(&format!("clusters/cluster-{cluster}.json")));
    }
}

#[test]
fn wrong_values_in_the_agents_file_are_refused() {
    let schema = printed_schema("agent");
    for (file, place) in [
        (json!({"main": {"align": "yes"}}), "/main/align"),
        (json!({"threads": -1}), "/threads"),
        (json!({"main": {"threads": 17}}), "/main/threads"),
        (json!({"main": {"interval": "soon"}}), "/main/interval"),
        (json!({"collectors": {"topprocs": {"num_procs": "many"}}}), "/collectors/topprocs/num_procs"),
        (json!({"collectors": {"netstat": {"include_devices": "eth0"}}}), "/collectors/netstat/include_devices"),
        (json!({"collectors": {"cpustat": {"jitter": 2}}}), "/collectors/cpustat/jitter"),
        (json!({"receivers": {"in": {"type": "htp"}}}), "/receivers/in/type"),
        (json!({"receivers": {"in": {"type": "http", "port": true}}}), "/receivers/in/port"),
        (json!({"sinks": {"db": {"type": "http"}}}), "missing properties 'url'"),
        (json!({"sinks": {"db": {"type": "stdout", "process_messages": {"modules": 1}}}}), "/process_messages/modules"),
        (json!({"router": {"process_messages": {"add_tags_if": [{"key": "a"}]}}}), "missing properties 'if'"),
        (json!({"modules": {"m": {"on_error": "retry"}}}), "/modules/m/on_error"),
        (json!({"admin": {"public_metrics": 1}}), "/admin/public_metrics"),
    ] {
        let error = validate(&schema, "", &file).expect_err(place);
        assert!(error.contains(place), "{place}: {error}");
    }
}

#[test]
#[cfg(all(feature = "server", feature = "slurm"))]
fn wrong_values_in_the_other_files_are_refused() {
    for (kind, file, place) in [
        ("store", json!({"metrics": {"load": {"frequency": []}}}), "/metrics/load/frequency"),
        ("server", json!({"main": {"db": 1}}), "/main/db"),
        ("server", json!({"archive": {"kind": "tape"}}), "/archive/kind"),
        ("server", json!({"metric-store": {"checkpoints": 1}}), "/metric-store/checkpoints"),
        ("slurm", json!({"ccRestUrl": 1}), "/ccRestUrl"),
        ("cluster", json!({"name": 1}), "/name"),
    ] {
        let error = validate(&printed_schema(kind), "", &file).expect_err(place);
        assert!(error.contains(place), "{place}: {error}");
    }
}

#[test]
fn a_sections_own_file_may_name_its_schema() {
    let dir = TestDirectory::new();
    dir.write("collectors.json", r#"{"$schema": "agent.schema.json", "loadavg": {}}"#);
    dir.write("sinks.json", r#"{"$schema": "agent.schema.json", "out": {"type": "stdout"}}"#);
    dir.write("config.json", r#"{"collectors-file": "collectors.json", "sinks-file": "sinks.json"}"#);
    let check = dir.run(&["check", "--config", "config.json"]);
    assert_eq!((check.code, &*check.stderr), (Some(0), "info: the configuration is valid\n"));

    let schema = printed_schema("agent");
    for section in ["collectors", "sinks"] {
        assert_valid(&schema, &format!("#/definitions/{section}"), &dir.path(&format!("{section}.json")));
    }
}

#[test]
fn the_schema_has_exactly_the_rules_that_the_guest_knows() {
    let dir = TestDirectory::new();
    // The rules run in a guest (a WebAssembly module), whose warning about an unknown key lists all known keys.
    dir.write("rules.json", r#"{"zzzzzzzzzzzz": 1}"#);
    let warning = dir.process(&["--rules", "rules.json"], "").stderr;
    let (_, list) = warning.lines().next().unwrap().split_once("choose from ").unwrap();
    let mut known: BTreeSet<_> = list.split(", ").collect();
    known.remove("modules");

    let schema = printed_schema("agent");
    let rules = &schema["definitions"]["process_messages"]["anyOf"][0]["allOf"][1]["properties"];
    assert_eq!(rules.as_object().unwrap().keys().map(String::as_str).collect::<BTreeSet<_>>(), known);
}

#[test]
fn a_file_may_name_its_schema() {
    let dir = TestDirectory::new();
    let config =
        json!({"$schema": "agent.schema.json", "collectors": {"self": {}}, "sinks": {"out": {"type": "stdout"}}});
    let run = dir.write("config.json", config.to_string()).run(&["check", "--config", "config.json"]).expect(0, &[]);
    assert!(!run.stderr.contains("unknown key"), "{run:?}");
}
