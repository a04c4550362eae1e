//! Tests the JSON Schema of an entry of `receivers`.

use serde_json::json;

#[test]
fn the_schema_has_every_type_and_the_shared_keys() {
    let document = ccrt_config::schema::document("receiver", ccrt_receivers::schema);
    let types =
        json!(["eecpt", "flux", "http", "ipmi", "nats", "prometheus", "prometheus_remote_write", "promql", "redfish"]);
    assert_eq!(document["allOf"][0]["allOf"][0]["properties"]["type"]["enum"], types);

    let http_keys = &document["definitions"]["RawHttpReceiverConfig"]["properties"];
    for key in ["path", "username", "token", "max_body_size", "precision", "address", "port", "cert_file"] {
        assert!(http_keys[key]["description"].is_string(), "{key}");
    }
    // The names of groups of keys, as serde has them, are no keys of the file.
    assert!(!document.to_string().contains("$flatten_") && !document.to_string().contains("$whole_object"));
}
