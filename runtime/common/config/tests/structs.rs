//! Tests that serde structs keep the places, conventions and warnings of configuration files.
#![cfg(test)]

use std::time::Duration;

use ccrt_config::{
    ConfigNode, ConfigWarnings, CountOrDefault, DurationOrDefault, Entries, Located, NoEffect, NonEmpty, OtherKeys,
    Parsed, schema,
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

/// A group of keys that several structs could share.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
struct RetryExample {
    /// The time between two attempts.
    pause: DurationOrDefault,
    attempts: CountOrDefault,
}

/// An enum whose serde name says in errors what is being chosen.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename = "mode", rename_all = "lowercase")]
enum ModeExample {
    Direct,
    Daemon,
}

/// A struct with each kind of field.
#[derive(Debug, Deserialize, JsonSchema)]
struct ClientExample {
    port: Located<u16>,
    #[serde(default)]
    address: NonEmpty<Parsed<std::net::IpAddr>>,
    mode: Option<ModeExample>,
    #[serde(default)]
    limits: Entries<Vec<bool>>,
    #[serde(default)]
    gzip: NoEffect,
    #[serde(rename = "$flatten_retry")]
    #[schemars(flatten)]
    retry: RetryExample,
}

/// Returns the value or the first line of the error, and the first line of each warning.
fn read<T: DeserializeOwned>(text: &str) -> (Result<T, String>, Vec<String>) {
    let first_line = |error: ccrt_config::ConfigError| error.to_string().lines().next().unwrap().to_owned();
    let warnings = ConfigWarnings::default();
    let result = ConfigNode::parse("a.json", text, &warnings).unwrap().deserialize().map_err(first_line);
    (result, warnings.take().into_iter().map(first_line).collect())
}

#[test]
fn values_follow_the_conventions_of_go() {
    let text = r#"{"PORT": "80", "address": "", "mode": null, "pause": "0s", "attempts": 3, "gzip": false,
        "limits": {"b": [true], "a": []}}"#;
    let (client, warnings) = read::<ClientExample>(text);
    let client = client.unwrap();
    client.gzip.warn("bodies are never compressed");
    assert_eq!(warnings, [""; 0]);
    assert_eq!(client.port.value, 80);
    assert!(client.port.node.error("taken").to_string().starts_with("a.json:1:10: PORT: taken"));
    assert_eq!(client.address.0, None);
    assert_eq!(client.mode, None);
    assert_eq!(client.retry.pause.or(Duration::from_secs(5)), Duration::from_secs(5));
    assert_eq!(client.retry.attempts.or(1), 3);
    assert_eq!(client.limits.0, [("b".to_owned(), vec![true]), ("a".to_owned(), vec![])]);
}

#[test]
fn errors_point_to_the_value() {
    for (text, expected) in [
        ("{}", r#"a.json:1:1: the key "port" is missing"#),
        ("[]", "a.json:1:1: expected an object, found a list"),
        (r#"{"port": -1}"#, "a.json:1:10: port: expected a whole number, 0 or more, found the number -1"),
        (r#"{"port": 70000}"#, "a.json:1:10: port: invalid value: integer `70000`, expected u16"),
        (r#"{"port": 1, "address": "x"}"#, "a.json:1:24: address: invalid IP address syntax"),
        (r#"{"port": 1, "pause": "1us"}"#, "a.json:1:22: pause: must be at least 1ms"),
        (
            r#"{"port": 1, "limits": {"a": [1]}}"#,
            "a.json:1:30: limits.a[0]: expected true or false, found the number 1",
        ),
        (
            r#"{"port": 1, "mode": "demon"}"#,
            r#"a.json:1:21: mode: unknown mode "demon" (did you mean "daemon"?); choose from direct, daemon"#,
        ),
    ] {
        assert_eq!(read::<ClientExample>(text).0.unwrap_err(), expected);
    }
}

#[test]
fn an_unknown_key_is_compared_with_the_keys_of_groups_too() {
    let (_, warnings) = read::<ClientExample>(r#"{"port": 1, "atempts": 2}"#);
    assert_eq!(warnings, [r#"a.json:1:13: atempts: unknown key; did you mean "attempts"?"#]);
}

#[test]
fn other_keys_are_passed_on_without_a_warning() {
    /// A struct that leaves its unknown keys to another reader.
    #[derive(Deserialize)]
    struct PartialExample {
        name: String,
        #[serde(rename = "$whole_object")]
        node: ConfigNode,
        #[serde(rename = "$remaining_keys")]
        other: OtherKeys,
    }

    let (partial, warnings) = read::<PartialExample>(r#"{"size": 1, "name": "a"}"#);
    let partial = partial.unwrap();
    assert_eq!(warnings, [""; 0]);
    assert_eq!(partial.name, "a");
    assert_eq!(partial.node.to_json(), r#"{"size":1,"name":"a"}"#);
    assert_eq!(partial.other.0.to_json(), r#"{"size":1}"#);
}

#[test]
fn the_schema_has_the_keys_of_groups_and_their_comments() {
    let document = schema::document("client", schema::of::<ClientExample>);
    let client = &document["definitions"]["ClientExample"];
    let keys = Vec::from_iter(client["properties"].as_object().unwrap().keys());
    assert_eq!(keys, ["port", "address", "mode", "limits", "gzip", "pause", "attempts"]);
    assert_eq!(client["required"], json!(["port"]));
    assert_eq!(client["properties"]["pause"]["description"], "The time between two attempts.");
}
