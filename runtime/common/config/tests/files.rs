//! Tests the reading of configuration files through the public interface.
#![cfg(test)]

use std::time::Duration;

use ccrt_config::{AgentConfig, ByteSize, ConfigError, ConfigNode, ConfigWarnings};

fn parse(text: &str) -> Result<ConfigNode, ConfigError> {
    ConfigNode::parse("c.json", text, &ConfigWarnings::default())
}

fn first_line(problem: &ConfigError) -> String {
    problem.to_string().lines().next().unwrap().to_owned()
}

#[test]
fn encodings_comments_and_trailing_commas() {
    let folder = tempfile::tempdir().unwrap();
    let text = "// note\r{ \"unit\": \"°C\", /* why */ \"list\": [1.50, 2,],\r\n}";
    let utf16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{text}");
    for bytes in [text.into(), marked.clone().into(), utf16(&marked, u16::to_be_bytes), utf16(text, u16::to_le_bytes)] {
        let path = folder.path().join("c.json");
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(
            ConfigNode::read(&path, &ConfigWarnings::default()).unwrap().to_json(),
            r#"{"unit":"°C","list":[1.50,2]}"#
        );
    }
}

#[test]
fn both_shapes_give_the_same_sections() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("s.json"), r#"{"out": {}}"#).unwrap();
    for text in [
        r#"{"interval": "1m", "duration": "1.5s", "sinks": "s.json"}"#,
        r#"{"interval": 60, "duration": 1.5, "sinks": "s.json", "receivers": ""}"#,
        r#"{"main": {"interval": "60s", "duration": "1500ms"}, "sinks-file": "s.json"}"#,
        r#"{"main": {"duration": "1.5s"}, "interval": "1m", "sinks": "s.json"}"#,
        r#"{"main": {"Interval": "0h1m", "duration": "1s500ms"}, "sinks": {"out": {}}}"#,
    ] {
        let warnings = ConfigWarnings::default();
        let config =
            AgentConfig::from_root(&ConfigNode::parse(folder.path().join("c.json"), text, &warnings).unwrap()).unwrap();
        assert_eq!(
            (config.main.interval, config.main.duration),
            (Duration::from_secs(60), Duration::from_millis(1500))
        );
        assert_eq!(config.sinks.to_json(), r#"{"out":{}}"#);
        assert!(config.receivers.entries().unwrap().is_empty());
        assert_eq!(warnings.take(), []);
    }
}

#[test]
fn main_overrides_only_its_own_keys_at_the_top_whatever_their_values() {
    let text =
        r#"{"main": {"interval": "5s", "threads": null, "sinks": 1}, "interval": "0s", "threads": 2, "sinks": {}}"#;
    let warnings = ConfigWarnings::default();
    let config = AgentConfig::from_root(&ConfigNode::parse("c.json", text, &warnings).unwrap()).unwrap();
    assert_eq!((config.main.interval, config.main.threads), (Duration::from_secs(5), 2));
    assert_eq!(config.sinks.to_json(), "{}");
    let warnings = warnings.take();
    assert_eq!(warnings.len(), 1);
    assert!(first_line(&warnings[0]).contains("main.sinks: unknown key"));
}

#[test]
fn errors_name_the_place_and_the_expected_form() {
    for (text, expected) in [
        ("", "c.json:1:1: the file is empty"),
        ("{\n \"a\": 1\n \"b\": 2}", "c.json:2:8: not valid JSON"),
        (&"[".repeat(50_000), "c.json:1:513: not valid JSON"),
        ("[]", "c.json:1:1: expected an object, found a list"),
        (r#"{"main": {"interval": "10"}}"#, "c.json:1:23: main.interval: expected a duration with a unit"),
        (r#"{"interval": "-1s"}"#, "c.json:1:14: interval: expected a duration"),
        (r#"{"interval": "0s"}"#, "c.json:1:14: interval: must be at least 1ms"),
        (r#"{"interval": "1s", "duration": "2s"}"#, "c.json:1:32: duration: must not be longer"),
        (r#"{"sinks": "none.json"}"#, "c.json:1:11: sinks: can't read none.json"),
        (r#"{"sinks": {}, "sinks-file": "x"}"#, "c.json:1:15: sinks-file: give either"),
    ] {
        let problem = parse(text).and_then(|root| AgentConfig::from_root(&root)).unwrap_err();
        assert!(first_line(&problem).starts_with(expected), "{problem}");
    }
}

#[test]
fn a_place_inside_a_string_counts_its_escapes() {
    let root = parse(r#"{"if": ["\"é\u00e9\" ?"]}"#).unwrap();
    // The error is in the value, not the key, at byte 7 of the decoded string, which is the `?`.
    let problem = root.descend(&["if".into(), "0".into()]).error_inside(false, Some(7), "here");
    let lines = ["c.json:1:22: if[0]: here", r#"    {"if": ["\"é\u00e9\" ?"]}"#, "                         ^"];
    assert_eq!(problem.to_string(), lines.join("\n"));
}

#[test]
fn an_excerpt_never_shows_a_password() {
    let problem = parse(r#"{"password": "hunter2" "port": 1}"#).unwrap_err();
    assert!(!problem.to_string().contains("hunter2"), "{problem}");
    for text in [r#"{"password": 4711}"#, r#"{"token": "4711"}"#, r#"{"peer": "nats://u:4711@h"}"#] {
        let problem = parse(text).unwrap().entries().unwrap()[0].1.get::<bool>().unwrap_err();
        assert!(!problem.to_string().contains("4711"), "{problem}");
    }
}

#[test]
fn sizes_and_counts() {
    assert_eq!(parse(r#""32MiB""#).unwrap().get(), Ok(ByteSize(32 << 20)));
    assert_eq!(parse("4096").unwrap().get(), Ok(ByteSize(4096)));
    for text in ["8080", "\"8080\"", "8080.0"] {
        assert_eq!(parse(text).unwrap().get(), Ok(8080usize));
    }
    assert!(parse("-1").unwrap().get::<usize>().is_err());
}

#[test]
fn yaml_becomes_the_same_nodes() {
    let yaml = |text: &str| ConfigNode::parse("c.yml", text, &ConfigWarnings::default());
    let text = "é: &base {n: 1_000, f: .5, on: Yes, text: '1', none: ~}\nb:\n  <<: *base\n  n: [x y, 1.2.3]\n---\n";
    let rest = r#""f":0.5,"on":true,"text":"1","none":null"#;
    assert_eq!(
        yaml(text).unwrap().to_json(),
        format!(r#"{{"é":{{"n":1000,{rest}}},"b":{{"n":["x y","1.2.3"],{rest}}}}}"#)
    );

    let doubling: String = (1..40).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1)).collect();
    for (text, expected) in [
        (&*format!("a0: &a0 x\n{doubling}"), "its aliases make it too large"),
        (&"- ".repeat(5000), "nested too deeply"),
        ("é: [1", "not valid YAML"),
        ("# nothing", "the file is empty"),
        ("a: 1\n---\nb: 2", "this is a second"),
    ] {
        assert!(first_line(&yaml(text).unwrap_err()).contains(expected), "{text:.40}");
    }
}
