//! Tests who may use which route, and who sees which job.
//!
//! A job's *footprint* is the summary statistics of its main metrics. `wait_for_status` waits for a job's monitoring
//! status, of which 3 means that the job has been archived.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_auth::{PrivateKey, TokenClaims};
use serde_json::{Value, json};

use super::harness::{KEY, TestBackend, job, now, samples, token};
use crate::http::request;

/// The combinations of roles that each route is tried with.
const ROLES: [&str; 11] = [
    "anonymous",
    "api",
    "user",
    "manager",
    "support",
    "admin",
    "api,user",
    "api,manager",
    "api,support",
    "api,admin",
    "api,anonymous",
];

/// Returns the entries of [`ROLES`] that a route should answer with something other than a refusal.
fn admitted_roles(method: &str, path: &str) -> &'static [&'static str] {
    /// Every combination apart from `anonymous` alone.
    const MEMBERS: &[&str] = &[
        "api",
        "user",
        "manager",
        "support",
        "admin",
        "api,user",
        "api,manager",
        "api,support",
        "api,admin",
        "api,anonymous",
    ];

    match (method, path) {
        (_, "/api/write") => &["api", "api,user", "api,manager", "api,admin"],
        (_, "/api/users" | "/api/user/*") => &["api,admin"],
        _ if path.starts_with("/api/") => &["api", "api,admin"],
        _ if path.starts_with("/userapi/") => &["api", "api,user", "api,manager", "api,support", "api,admin"],
        // A token changes no password.
        (_, "/config/password") => &[],
        (_, "/frontend/jwt") => &["admin", "api,admin"],
        _ if ["/modules", "/monitoring/systems", "/monitoring/node"].iter().any(|start| path.starts_with(start)) => {
            &["api", "support", "admin", "api,support", "api,admin"]
        }
        _ if path.starts_with("/config/") => &["admin", "api,admin"],
        _ => MEMBERS,
    }
}

/// Returns tokens that no route may accept: expired, signed with another key, with another token's signature, unsigned,
/// without a user, and malformed.
fn bad_tokens() -> Vec<String> {
    let admin = TokenClaims::new("root", vec!["admin".into(), "api".into()], None);
    let time = now() as u64;
    let good = admin.sign(&KEY).unwrap();
    let [head, claims, _] = good.split('.').collect::<Vec<_>>().try_into().unwrap();
    let other = token("eve", "user");
    vec![
        TokenClaims { exp: Some(time - 5), ..admin.clone() }.sign(&KEY).unwrap(),
        admin.sign(&PrivateKey::generate().unwrap()).unwrap(),
        format!("{head}.{claims}.{}", other.rsplit('.').next().unwrap()),
        format!("{}.{claims}.", BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#)),
        token("", "admin,api"),
        "nonsense".into(),
    ]
}

#[test]
fn every_route_with_every_role_and_with_bad_tokens() {
    let backend = TestBackend::running(&json!({}));
    let open_routes = ["/login", "/jwt-login", "/oidc-login", "/oidc-callback", "/static/*"];
    let routes: BTreeSet<_> = ccrt_http::routes().filter(|(_, path)| !open_routes.contains(path)).collect();
    assert!(routes.len() > 70);

    for (method, path) in routes {
        let start = format!("{method} {}/", path.replace('*', "9"));
        let is_refused = |headers: &[&str]| {
            let reply = request(backend.port, &start, headers, "").unwrap();
            [401, 403].contains(&reply.status) || reply.head.contains("location: /login?")
        };
        assert!(is_refused(&[]), "{start} without a token");

        for header in ["Authorization: Bearer", "X-Auth-Token:"] {
            for token in bad_tokens() {
                assert!(is_refused(&[&format!("{header} {token}")]), "{start} with {token}");
            }
            let admitted: Vec<_> = ROLES
                .into_iter()
                .filter(|roles| !is_refused(&[&format!("{header} {}", token("eve", roles))]))
                .collect();
            assert_eq!(admitted, admitted_roles(method, path), "{start}");
        }
    }
}

#[test]
fn users_see_their_own_jobs_and_managers_their_projects() {
    let backend = TestBackend::running(&json!({}));
    let start = now() - 3600;
    backend.write(samples("n01", start, 0));
    for (id, user, project) in [(1, "alice", "p1"), (2, "bob", "p1"), (3, "bob", "p2"), (4, "mia", "p3")] {
        backend.start_job(&job(id, start, &["n01"], &json!({"user": user, "project": project})));
    }
    backend.stop_job(2, start + 600);
    backend.wait_for_status(2, 3);
    backend.dir.run(&["user", "add", "mia", "--roles", "manager", "--projects", "p1"]).expect(0, &[]);

    let cases: [(&str, &str, &[i64]); 7] = [
        ("alice", "api,user", &[1]),
        ("Alice", "api,user", &[]),
        ("mia", "api,user", &[4]),
        ("mia", "api,manager", &[4, 2, 1]),
        ("bob", "api,manager", &[3, 2]),
        ("sam", "api,support", &[4, 3, 2, 1]),
        ("bot", "api", &[4, 3, 2, 1]),
    ];
    for (user, roles, seen) in cases {
        let client = backend.client.of(user, roles);
        assert_eq!(client.job_ids("/userapi/jobs/"), seen, "{user} {roles}");
        assert_eq!(client.job_ids("/userapi/jobs/?user=bob&project=p2").is_empty(), !seen.contains(&3));
        for id in 1..=4 {
            let starts = [
                format!("GET /userapi/jobs/{id}?all-metrics=true"),
                format!("POST /userapi/jobs/{id}"),
                format!("GET /userapi/jobs/metrics/{id}"),
            ];
            let has_data = starts.map(|start| client.call(&start, &json!([])).body.contains("n01"));
            assert_eq!(has_data, [seen.contains(&id); 3], "{user} {roles} {id}");
        }
    }

    // The metric `node_power` is restricted to staff.
    let sees_power = |user, roles, path| backend.client.of(user, roles).get(path).to_string().contains("node_power");
    for path in [
        "/userapi/jobs/?user=bob",
        "/userapi/jobs/2?all-metrics=true",
        "/userapi/jobs/metrics/2",
        "/userapi/jobs/metrics/3",
    ] {
        assert_eq!(
            [sees_power("bob", "api,user", path), sees_power("sam", "api,support", path)],
            [false, true],
            "{path}"
        );
    }
}

#[test]
fn a_restricted_footprint_shows_in_no_filter_nor_once_its_subcluster_is_gone() {
    let mut backend = TestBackend::new(&json!({}));
    let mut definition = super::harness::cluster();
    let start = now() - 3600;
    definition["metricConfig"][6]["footprint"] = "avg".into();
    backend.dir.write("archive/test/cluster.json", definition.to_string());
    backend.start();
    backend.write(samples("n01", start, 0));
    backend.wait_for_status(backend.run_job(&job(1, start, &["n01"], &json!({}))), 3);

    let alice = backend.of("alice", "api,user");
    let sam = backend.of("sam", "api,support");
    let path = "/userapi/jobs/?footprint.node_power_avg=500-700";
    assert_eq!((alice.job_ids(path), sam.job_ids(path)), (vec![], vec![1]));
    assert_eq!(alice.job_ids("/userapi/jobs/?footprint.cpu_load_avg=1-9"), [1]);

    definition["subClusters"][0]["name"] = "renamed".into();
    backend.stop().dir.write("archive/test/cluster.json", definition.to_string());
    backend.start();
    let seen = alice.get("/userapi/jobs/1?all-metrics=true").to_string();
    assert!(seen.contains("cpu_load") && !seen.contains("node_power"));
}

#[test]
fn tags_are_seen_within_their_scope() {
    let backend = TestBackend::running(&json!({}));
    let id = backend.start_job(&job(1, 1_700_000_000, &["n01"], &json!({"user": "admin"})));
    let tag = |scope: &str| json!({"type": "t", "name": "n", "scope": scope});
    backend.send("POST /api/jobs/tag_job/1", &json!([tag("global"), tag("admin"), tag("root")]));
    backend.refused("POST /api/jobs/tag_job/1", &json!([tag("alice")]), 403, "scope");

    let scopes = |user, roles| {
        let tags = backend.client.of(user, roles).get(&format!("/userapi/jobs/{id}"))["tags"].take();
        tags.as_array().unwrap().iter().map(|tag| tag["scope"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        [scopes("admin", "api,user"), scopes("sam", "api,support"), scopes("root", "api,admin")],
        ["global", "global admin", "global admin root"]
    );
    assert!(backend.client.of("admin", "api,user").job_ids("/userapi/jobs/?tag=2").is_empty());
}

#[test]
fn the_list_of_addresses_guards_the_admin_routes() {
    let mut backend = TestBackend::running(&json!({"main": {"api-allowed-ips": ["192.0.2.1"]}}));
    let headers = [&*format!("X-Auth-Token: {}", backend.token), "X-Forwarded-For: 192.0.2.1", "X-Real-Ip: 192.0.2.1"]
        .map(String::from);
    assert_eq!(
        request(backend.port, "GET /api/jobs/", &headers.each_ref().map(|line| &**line), "").unwrap().status,
        401
    );
    backend.refused("POST /api/free?to=1", &json!([]), 401, "api-allowed-ips");
    backend.get("/userapi/jobs/");
    backend.write(samples("n01", now() - 600, 0));

    backend.stop().configure(&json!({"main": {"api-allowed-ips": ["::1", "127.0.0.0/8"]}})).start();
    backend.get("/api/jobs/");
}

#[test]
fn max_age_and_the_database_can_overrule_a_token() {
    let mut backend = TestBackend::running(&json!({"auth": {"jwts": {"max-age": "1h"}}}));
    let mut client = backend.client.clone();
    let time = now() as u64;
    let old = TokenClaims { iat: Some(time - 3700), ..TokenClaims::new("bot", vec!["api".into()], None) };
    client.token = old.sign(&KEY).unwrap();
    client.refused("GET /api/jobs/", &Value::Null, 401, "expired");
    client.write(samples("n01", now() - 600, 0));

    client.token = TokenClaims { exp: Some(time + 600), ..old }.sign(&KEY).unwrap();
    client.get("/api/jobs/");

    backend.stop().configure(&json!({"auth": {"jwts": {"validate-user": true}}})).start();
    client.refused("GET /api/jobs/", &Value::Null, 401, "unknown");

    backend.dir.run(&["user", "add", "bot", "--roles", "user,api"]).expect(0, &[]);
    assert_eq!(
        ["GET /api/jobs/", "GET /userapi/jobs/"].map(|start| client.call(start, &Value::Null).status),
        [401, 200]
    );

    backend.dir.run(&["user", "remove", "bot"]).expect_clean();
    client.refused("GET /userapi/jobs/", &Value::Null, 401, "unknown");
}
