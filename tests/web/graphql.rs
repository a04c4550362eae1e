//! Tests the GraphQL API at `/query`.
//!
//! cc-backend is the job server that `runtime server` replaces. Staff are the users who may see every job, such as
//! administrators.

use serde_json::{Value, json};

use super::harness::{CookieClient, backend_with_two_jobs, script};
use crate::jobs::harness::{JobApiClient, TestBackend};
use crate::support::{FinishedRun, compatibility_data};

/// The selection that describes a type in an introspection query, through up to five lists and non-null wrappers.
const TYPE_SELECTION: &str = "kind name ofType { kind name ofType { kind name ofType { kind name ofType { kind name ofType { kind name } } } } }";

/// Sends a query, and returns the whole reply.
fn send_query(client: &JobApiClient, query: &str) -> Value {
    client.send("POST /query", &json!({"query": query}))
}

/// Sends a query, asserts that the reply has no errors, and returns its `data`.
#[track_caller]
fn query_data(client: &JobApiClient, query: &str) -> Value {
    let mut reply = send_query(client, query);
    assert_eq!(reply["errors"], Value::Null, "{query}");
    reply["data"].take()
}

/// Asserts that the first error for a query contains `words`.
#[track_caller]
fn assert_refused(client: &JobApiClient, query: &str, words: &str) {
    let reply = send_query(client, query);
    assert!(
        reply["errors"][0]["message"].as_str().is_some_and(|text| text.contains(words)),
        "{query:.200}: {reply:.300}"
    );
}

/// Returns the server's schema, as the data of an introspection query.
fn introspect(client: &JobApiClient) -> Value {
    let input = format!("name defaultValue type {{ {TYPE_SELECTION} }}");
    let parts = format!(
        "fields {{ name args {{ {input} }} type {{ {TYPE_SELECTION} }} }} inputFields {{ {input} }} interfaces {{ name }} enumValues {{ name }}"
    );
    query_data(
        client,
        &format!("{{ __schema {{ queryType {{ name }} mutationType {{ name }} types {{ kind name {parts} }} }} }}"),
    )
}

/// Returns the fields of the type `of`, without its list and non-null wrappers. A scalar has none.
fn fields<'a>(schema: &'a Value, of: &Value) -> &'a [Value] {
    if of["name"].is_null() {
        return fields(schema, &of["ofType"]);
    }
    let found = schema["types"].as_array().unwrap().iter().find(|one| one["name"] == of["name"]);
    found.unwrap()["fields"].as_array().map_or(&[], Vec::as_slice)
}

/// Returns a selection of everything below a field, which is empty for a scalar.
fn selection(schema: &Value, field: &Value) -> String {
    let below: String = fields(schema, &field["type"])
        .iter()
        .map(|one| format!("{} {}", one["name"].as_str().unwrap(), selection(schema, one)))
        .collect();
    if below.is_empty() { below } else { format!("{{ {below}}} ") }
}

/// Returns all values in `value` that are neither arrays nor objects, in their order.
fn leaf_values(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items.into_iter().flat_map(leaf_values).collect(),
        Value::Object(entries) => entries.into_values().flat_map(leaf_values).collect(),
        leaf => vec![leaf],
    }
}

/// Returns the name of each query in the schema, with a request for it that selects every field. The requests ask about
/// the ten minutes from `start`.
fn every_query(client: &JobApiClient, start: i64) -> Vec<(String, String)> {
    let [from, to] = [start, start + 600].map(|time| format!("\"{}\"", jiff::Timestamp::from_second(time).unwrap()));
    let argument = |argument: &Value| {
        let name = argument["name"].as_str().unwrap();
        let value = match name {
            "id" | "minY" => "1",
            "username" => "\"alice\"",
            "cluster" => "\"test\"",
            "type" => "\"node\"",
            "subCluster" | "stateFilter" | "nodeFilter" => "\"\"",
            "metrics" => "[\"cpu_load\"]",
            "filter" => "[]",
            "rows" | "cols" => "2",
            "minX" => "0.01",
            "maxX" | "maxY" => "1000",
            "from" => &from,
            "to" => &to,
            _ => return None,
        };
        Some(format!("{name}: {value}"))
    };

    let schema = introspect(client)["__schema"].take();
    let query = |field: &Value| {
        let name = field["name"].as_str().unwrap();
        let given = Vec::from_iter(field["args"].as_array().unwrap().iter().filter_map(argument));
        let arguments = if given.is_empty() { String::new() } else { format!("({})", given.join(" ")) };
        (name.to_owned(), format!("{{ {name}{arguments} {} }}", selection(&schema, field)))
    };
    fields(&schema, &schema["queryType"]).iter().map(query).collect()
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_schema_is_cc_backends() {
    let theirs = compatibility_data("api/schema.graphqls");
    let backend = TestBackend::running(&json!({}));
    backend.dir.write("ours.json", introspect(&backend).to_string());
    let changes: Value =
        serde_json::from_str(&FinishedRun::of(script(&backend.dir, "schema").arg(theirs)).expect_clean()).unwrap();
    // No field has these types.
    assert_eq!(changes, json!(["IntRangeOutput was removed.", "TimeRangeOutput was removed."]));
}

#[test]
fn every_query_answers_staff_and_tells_a_user_without_jobs_nothing() {
    let (backend, start) = backend_with_two_jobs(&json!({}));
    backend.send("POST /api/jobs/tag_job/1", &json!([{"type": "t", "name": "n", "scope": "admin"}]));
    let queries = every_query(&backend, start);
    let erin = backend.client.of("erin", "user");
    let empty = TestBackend::running(&json!({}));
    assert_eq!(queries.len(), 22);

    for (name, query) in queries {
        let of_staff = query_data(&backend, &query);

        assert_eq!(send_query(&erin, &query), send_query(&empty.client.of("erin", "user"), &query), "{name}");
        if name == "globalMetrics" {
            assert!(
                of_staff.to_string().contains("node_power")
                    && !send_query(&erin, &query).to_string().contains("node_power")
            );
        } else {
            assert_ne!(of_staff, send_query(&empty, &query)["data"], "{name}");
        }
    }
}

#[test]
fn queries_give_the_right_numbers() {
    let (backend, start) = backend_with_two_jobs(&json!({}));
    let times = [start, start + 120].map(|time| jiff::Timestamp::from_second(time).unwrap());
    let span = format!(r#"cluster: "test" metrics: ["cpu_load"] from: "{}" to: "{}""#, times[0], times[1]);
    let done = r#"filter: [{state: ["completed"]}]"#;
    let cases = [
        (r#"jobs(order: {field: "numNodes" type: "col"} page: {page: 1 itemsPerPage: 1}) { count hasNextPage items { jobId } }"#.into(), json!([2, true, 102])),
        (r#"jobs(filter: [{user: {startsWith: "al"}} {node: {eq: "n02"}}]) { items { jobId metaData } }"#.into(), json!([101, "secret-name"])),
        (r#"jobs(filter: [{metricStats: [{metricName: "cpu_load_avg" range: {from: 25 to: 0}}]}]) { count }"#.into(), json!([0])),
        (r#"jobs(filter: [{jobName: {contains: "%"}}]) { count }"#.into(), json!([0])),
        (r#"jobStats(id: 1 metrics: ["cpu_load"]) { data { min avg max } }"#.into(), json!([0.0, 24.5, 59.0])),
        (r#"scopedJobStats(id: 2 metrics: ["mem_bw"] scopes: ["socket"]) { stats { id data { avg } } }"#.into(), json!(["0", 10.0, "1", 20.0])),
        (r#"jobMetrics(id: 1 metrics: ["cpu_load"] resolution: 300) { metric { timestep statisticsSeries { median } } }"#.into(), json!([300, 12.0, 17.0])),
        ("jobsStatistics(groupBy: PROJECT sortBy: TOTALNODES) { id totalNodes runningJobs }".into(), json!(["p1", 3, 0, "p2", 2, 1])),
        (format!(r#"jobsStatistics({done} metrics: ["flops_any"] numMetricBins: 2) {{ totalCoreHours histMetrics {{ data {{ max count }} }} }}"#), json!([4, 400, 1, 800, 0])),
        (format!(r#"jobsFootprints({done} metrics: ["cpu_load"]) {{ timeWeights {{ nodeHours }} metrics {{ data }} }}"#), json!([0.5, 24.5])),
        (format!("rooflineHeatmap({done} rows: 2 cols: 1 minX: 0.1 maxX: 10 minY: 10 maxY: 1000)"), json!([10.0, 20.0])),
        (r#"allocatedNodes(cluster: "test") { name count }"#.into(), json!(["main", 2, "fat", 0])),
        (r#"nodes(filter: [{schedulerState: "allocated"}]) { items { hostname jobsRunning } }"#.into(), json!(["n04", 1])),
        (format!("clusterMetrics({span}) {{ nodeCount metrics {{ data }} }}"), json!([4, 60.0, 64.0])),
        (format!(r#"nodeMetricsList({span} subCluster: "main" stateFilter: "idle" nodeFilter: "") {{ items {{ host metrics {{ metric {{ series {{ data }} }} }} }} }}"#), json!(["n01", 0.0, 1.0])),
    ];

    let mut wrong = Vec::new();
    for (query, expected) in &cases {
        let found = json!(leaf_values(query_data(&backend, &format!("{{ {query} }}"))));
        if found != *expected {
            wrong.push((query, found));
        }
    }
    assert!(wrong.is_empty(), "{wrong:?}");

    let ids = |client: JobApiClient| leaf_values(query_data(&client, "{ jobs { items { jobId } } }"));
    assert_eq!([ids(backend.client.of("bob", "user")), ids(backend.client.of("mia", "manager"))], [[102], [101]]);

    let by_cookie = CookieClient::logged_in(&backend, "alice").send(
        "POST /query",
        &["Content-Type: application/json"],
        r#"{"query": "{ jobs { count } }"}"#,
    );
    assert_eq!(by_cookie.body, "{\"data\":{\"jobs\":{\"count\":1}}}\n");
}

#[test]
fn mutations_change_only_what_their_caller_may() {
    let (backend, _) = backend_with_two_jobs(&json!({}));
    let [alice, bob] = ["alice", "bob"].map(|name| backend.client.of(name, "user"));
    let create = |scope| format!(r#"mutation {{ createTag(type: "t" name: "n" scope: "{scope}") {{ id }} }}"#);
    assert_refused(&alice, &create("global"), "scope");
    assert_eq!(
        [query_data(&alice, &create("alice")), query_data(&backend, &create("global"))]
            .map(|reply| reply["createTag"]["id"].clone()),
        ["1", "2"]
    );

    let retag = |how, job, tag| format!("mutation {{ tags: {how}Job(job: {job} tagIds: [{tag}]) {{ scope }} }}");
    assert_eq!(query_data(&alice, &retag("addTagsTo", 1, 1)), json!({"tags": [{"scope": "alice"}]}));
    assert_eq!(query_data(&backend, &retag("addTagsTo", 1, 2)), json!({"tags": [{"scope": "global"}]}));

    let deletions = ["mutation { deleteTag(id: 1) }".into(), "mutation { removeTagFromList(tagIds: [2]) }".into()];
    for query in
        [retag("addTagsTo", 2, 1), retag("addTagsTo", 2, 2), retag("removeTagsFrom", 1, 1)].iter().chain(&deletions)
    {
        assert_refused(&bob, query, "");
    }
    assert_refused(&alice, &retag("removeTagsFrom", 1, 2), "scope");
    assert_eq!(query_data(&alice, &retag("removeTagsFrom", 1, 1)), json!({"tags": [{"scope": "global"}]}));

    query_data(&alice, &deletions[0]);
    query_data(&backend, &deletions[1]);
    assert_eq!(
        query_data(&alice, "{ tags { id } job(id: 1) { tags { id } } }"),
        json!({"tags": [], "job": {"tags": []}})
    );

    query_data(&alice, r#"mutation { updateConfiguration(name: "notice" value: "\"mine\"") }"#);
    assert!(!CookieClient::logged_in(&backend, "bob").get("/config").body.contains("mine"));
}

#[test]
fn depth_and_cost_are_limited() {
    let backend = TestBackend::running(&json!({}));
    let nested =
        |depth| format!("{{ __type(name: \"Job\") {{ {}name{} }} }}", "ofType { ".repeat(depth), " }".repeat(depth));
    query_data(&backend, &nested(10));
    for depth in [20, 50_000] {
        assert_refused(&backend, &nested(depth), "too deep");
    }

    // Brackets in strings and comments neither hide depth nor add to it.
    let hidden = format!("{{ job(id: {}) {{ id }} }}", "[\"]\" #]\n".repeat(50_000));
    assert_refused(&backend, &hidden, "too deep");
    query_data(&backend, &format!("{{ jobs(filter: {{jobName: {{eq: \"\\\"{}\"}}}}) {{ count }} }}", "(".repeat(100)));

    let aliases: String = (0..60).map(|number| format!("a{number}: jobs {{ count }} ")).collect();
    assert_refused(&backend, &format!("{{ {aliases} }}"), "too complex");
    assert_refused(
        &backend,
        "{ jobs(page: {page: 1 itemsPerPage: -1}) { items { concurrentJobs { count } } } }",
        "too complex",
    );
    query_data(&backend, "{ jobs(page: {page: 1 itemsPerPage: -1}) { items { id jobId user } } }");

    // Fragments count as often as they are spread.
    let doubling: String =
        (0..60).map(|level| format!("fragment f{level} on Query {{ ...f{0} ...f{0} }} ", level + 1)).collect();
    assert_refused(
        &backend,
        &format!("{{ ...f0 }} {doubling} fragment f60 on Query {{ __typename }}"),
        "more than 10000 fields",
    );
    assert_refused(&backend, "{ ...f } fragment f on Query { ...f }", "more than 10000 fields");
    let chain: String = (0..130).map(|level| format!("fragment f{level} on Query {{ ...f{} }} ", level + 1)).collect();
    assert_refused(&backend, &format!("{{ ...f0 }} {chain} fragment f130 on Query {{ __typename }}"), "");

    assert_refused(&backend, "{ jobs(page: {page: 0 itemsPerPage: 5}) { count } }", "page: ");
    assert_refused(&backend, "{ job(id: \"x\") { id } }", "id: ");
    backend.refused("POST /query", &json!("nonsense"), 400, "expected JSON");
}
