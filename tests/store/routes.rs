//! Tests what each of the store's routes answers.
//!
//! cc-metric-store is the program that `runtime store` replaces.

use serde_json::{Value, json};

use super::harness::{TestStore, load_series, minute_lines, minute_values, now, run_python};
use crate::support::{TestDirectory, compatibility_data};

#[test]
fn values_come_back_exactly_in_any_precision_and_order_and_after_restarts() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 86_400;
    let series = load_series("a01");
    let time_of = |step: i64| start + 60 * step;
    store.write(minute_lines(&series, start, 0..1200));

    // Each late write has its step, its value, and the zeros that give its timestamp another precision.
    let late = [
        (3, "0.30000000000000004", ""),
        (2, "1e-300", "000"),
        (700, "9007199254740992i", "000000"),
        (1, "7u", "000000000"),
    ];
    let mut expected = minute_values(0..1200);
    for (step, value, zeros) in late {
        store.write(format!("{series} value={value} {}{zeros}", time_of(step) + 20));
        expected[step as usize] = value.trim_end_matches(['i', 'u']).parse::<f64>().unwrap().into();
    }
    assert_eq!(store.load("a01", start), expected);

    store.kill().start();
    assert_eq!(store.load("a01", start), expected);
    store.stop().start();
    assert_eq!((store.load("a01", start), store.files(".log").len()), (expected, 0));
}

#[test]
fn every_route_works_with_and_without_its_slash_and_only_with_its_methods() {
    let store = TestStore::running(&json!({}));
    for slash in ["", "/"] {
        let status = |method: &str, route: &str, rest: &str, body: &str| {
            store.call(&format!("{method} /api/{route}{slash}{rest}"), body).status
        };
        assert_eq!(status("POST", "write", "?cluster=a%20b&precision=s", "load,host=h value=1"), 200);
        for method in ["GET", "POST"] {
            assert_eq!(status(method, "query", "?version=v2", r#"{"queries": null, "for-all-nodes": null}"#), 200);
            assert_eq!(status(method, "debug", "?selector=a%20b:h", ""), 200);
            assert_eq!(status(method, "healthcheck", "", "{}"), 200);
        }
        assert_eq!([status("POST", "free", "?to=1", "[]"), status("POST", "free", "?to=x", "[]")], [200, 400]);
        assert_eq!(
            [status("GET", "write", "", ""), status("GET", "free", "", ""), status("PUT", "query", "", "")],
            [405; 3]
        );
        assert_eq!([status("GET", "query", "", "{"), status("GET", "debug", "?selector=x", "")], [400; 2]);
    }
    assert_eq!(store.call("GET /swagger/", "").status, 404);
}

#[test]
fn a_sum_keeps_what_exists_and_says_what_is_missing() {
    let store = TestStore::running(&json!({}));
    let start = now() - 600;
    let line = |id: u8, step: i64| {
        format!("flops,cluster=alex,hostname=a,type=core,type-id={id} value={id} {}\n", start + 60 * step)
    };
    store.write([line(1, 0), line(1, 1), line(1, 3), line(2, 1), line(2, 4)].concat().replace("flops", "load"));
    store.write([line(1, 0), line(1, 1), line(1, 3), line(2, 1), line(2, 4)].concat());

    let sum = store.answer(&json!({"metric": "flops", "hostname": "a"}), start, now());
    assert_eq!((&sum["data"], &sum["incomplete"]), (&json!([1.0, 3.0, null, 1.0, 2.0]), &json!(3)));

    let one = store.answer(
        &json!({"metric": "flops", "host": "a", "type": "core", "type-ids": [9, 2], "scale-by": -1}),
        start,
        now(),
    );
    assert_eq!((&one["type-id"], &one["min"]), (&json!("2"), &json!(-2.0)));

    let error = store.answer(&json!({"metric": "load", "host": "a"}), start, now())["error"].take();
    assert!(error.as_str().unwrap().starts_with("invalid aggregation"));
}

#[test]
fn padding_follows_the_resolution() {
    let store = TestStore::running(&json!({}));
    let start = now() - 86_400;
    store.write(minute_lines(&load_series("a"), start, 0..1200));
    let query =
        json!({"from": start - 1200, "to": now(), "queries": [{"metric": "load", "host": "a", "resolution": 600}]});
    let answer = store.query(&query)["results"][0][0].take();
    assert_eq!(
        (answer["data"].as_array().unwrap().len(), &answer["resolution"], &answer["from"]),
        (122, &json!(600), &json!(start))
    );
    assert_eq!([1, 2, 121].map(|index| answer["data"][index].clone()), [json!(null), json!(0.1), json!(1199.1)]);
}

#[test]
fn health_debug_and_free_show_and_change_the_tree() {
    let mut store = TestStore::running(&json!({}));
    let start = now() - 3600;
    store.write(minute_lines(&load_series("a"), start, 0..61) + &minute_lines(&load_series("b"), start, 0..3));
    store.write(minute_lines("flops,cluster=alex,hostname=a,type=core,type-id=0", start, 0..1));

    let health = |metrics: Value| {
        store.json(
            "GET /api/healthcheck",
            json!({"cluster": "alex", "nodes": ["a", "b", "c"], "metric-names": metrics}).to_string(),
        )
    };
    let all = health(json!(["load", "flops", "clock"]));
    assert_eq!(all["a"], json!({"State": "partial", "HealthMetrics": r#"{"degraded":["flops"],"missing":["clock"]}"#}));
    assert_eq!((&all["b"]["State"], &all["c"]), (&json!("failed"), &json!({"State": "failed", "HealthMetrics": ""})));
    assert_eq!(health(json!(["load"]))["a"]["State"], "full");
    assert_eq!(store.json("GET /api/healthcheck?selector=alex:a", "")["a"]["State"], "partial");

    let chunk = store.json("GET /api/debug?selector=alex", "")["data"]["a"]["core0"]["flops"][0].take();
    assert_eq!([&chunk["start"], &chunk["len"], &chunk["end"]], [start - 30, 1, start + 30]);
    assert_eq!(
        store.free(start + 120, &json!([["alex", "a", "core0"], ["alex", "b"], ["other"]])),
        "buffers freed: 2\n"
    );
    store.kill().start();
    assert_eq!(
        (store.load("a", start), store.load("b", start), store.count("series")),
        (minute_values(0..61), minute_values(2..3), 2)
    );
}

/// A Python script that checks each reply in `cases.json` against an API description. It lets every number be null,
/// which Swagger 2 can't express, although cc-metric-store's numbers may be null too.
const VALIDATE_SCRIPT: &str = r##"
import json, sys, jsonschema
def nullable(node):
    if isinstance(node, dict):
        return {key: ["number", "null"] if value == "number" else nullable(value) for key, value in node.items()}
    return node
api = nullable(json.load(open(sys.argv[1])))
cases = json.load(open("cases.json"))
for name, reply in cases:
    jsonschema.Draft4Validator({**api, "$ref": name}).validate(reply)
print(len(cases))
"##;

#[test]
fn replies_follow_our_description() {
    check_replies_against_our_description();
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn replies_follow_cc_metric_stores_description() {
    let (reply, refusal) = check_replies_against_our_description();
    let theirs = compatibility_data("api/store-swagger.json");
    let cases = json!([["#/definitions/api.APIQueryResponse", reply], ["#/definitions/api.ErrorResponse", refusal]]);
    assert_eq!(validate(&TestDirectory::new(), theirs.to_str().unwrap(), &cases), 2);
}

/// Validates each case against the OpenAPI document `api`, and returns the number of cases.
fn validate(directory: &TestDirectory, api: &str, cases: &Value) -> Value {
    run_python(directory.write("cases.json", cases.to_string()), VALIDATE_SCRIPT, &[api])
}

/// Asserts that the store follows its own OpenAPI document, and returns a query's reply and a write's refusal.
fn check_replies_against_our_description() -> (Value, Value) {
    let mut store = TestStore::new(&json!({}));
    let start = now() - 600;
    store
        .start_with(crate::support::RUNTIME_BINARY, &["store", "-dev", "-logdate", "-gops=false", "-loglevel", "info"]);
    assert!(store.call("GET /swagger/", "").body.contains("doc.json") && store.log().starts_with("20"));
    store.write(minute_lines(&load_series("a"), start, 0..3));

    let queries = json!([{"metric": "none", "host": "a"}, {"metric": "load", "host": "none"}]);
    let reply = store.query(&json!({"from": start - 60, "to": now(), "queries": queries, "for-all-nodes": ["load"]}));
    let refusal: Value = serde_json::from_str(&store.call("POST /api/write", "bad").body).unwrap();

    let ours = store.json("GET /swagger/doc.json", "");
    let status = store.json("GET /api/status", "");
    let described = &ours["paths"]["/api/status/"]["get"]["responses"]["200"]["content"]["application/json"]["schema"];
    assert!(status.as_object().unwrap().keys().eq(described["properties"].as_object().unwrap().keys()));

    store.dir.write("ours.json", ours.to_string());
    assert_eq!(validate(&store.dir, "ours.json", &json!([["#/components/schemas/Reply", reply]])), 1);
    (reply, refusal)
}
