//! Tests the store's configuration, tokens, TLS and privileges.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;

use ccrt_auth::{PrivateKey, TokenClaims};
use serde_json::json;

use super::harness::{TestStore, load_series};
use crate::http::request;
use crate::servers::process::{wait_for_match, wait_until};
use crate::support::{TestDirectory, compatibility_data, repository_path};

#[test]
fn the_example_and_the_older_shape_load() {
    let dir = TestDirectory::new();
    let check = |path: &std::path::Path| dir.run(&["store", "check", "-config", path.to_str().unwrap()]);
    assert!(check(&repository_path("configs/store.json")).expect_clean().contains("memory cap     93.1 GiB"));

    let older = json!({
        "metrics": {"load": {"frequency": 60, "aggregation": null}},
        "http-api": {"address": ":8081", "https-cert-file": null},
        "archive": {"interval": "1h", "directory": "a", "delete-instead": true},
        "nats": [{"address": "nats://127.0.0.1:1", "subscriptions": [{"subscribe-to": "a"}, {"subscribe-to": "b"}]}],
    });
    let summary = check(&dir.write("older.json", older.to_string()).path("older.json")).expect_clean();
    assert!(
        ["address        :8081", "archive        none", "subscriptions  2"].iter().all(|row| summary.contains(row)),
        "{summary}"
    );
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn a_production_file_in_the_older_shape_loads() {
    let production = compatibility_data("store-config-2023.json");
    let run = TestDirectory::new()
        .run(&["store", "check", "-config", production.to_str().unwrap()])
        .expect(0, &["every request is refused"]);
    assert!(
        run.stdout.contains("metrics        40")
            && run.stdout.contains("fritz/archive")
            && !run.stderr.contains("unknown"),
        "{run:?}"
    );
}

#[test]
fn errors_name_the_key_and_what_is_expected() {
    let cases = [
        (json!({"metrics": {"load": {"frequency": 0}}}), "metrics.load.frequency: expected seconds"),
        (json!({"metrics": {"load": {"aggregation": "mean"}}}), "choose from sum, avg"),
        (json!({"metrics": null}), "there are no \"metrics\""),
        (json!({"metric-store": {"cleanup": {"mode": "archive"}}}), "an archive needs a \"directory\""),
        (json!({"metric-store": {"memory-cap": -1}}), "memory-cap: expected a number of gigabytes"),
        (json!({"metric-store": {"checkpoints": {"file-format": "avro"}}}), "choose from wal, json"),
    ];
    for (change, words) in cases {
        TestStore::new(&change).dir.run(&["store"]).expect(2, &[words]);
    }
}

#[test]
fn only_a_valid_token_admits() {
    let key = PrivateKey::generate().unwrap();
    let mut store = TestStore::running(&json!({"main": {"jwt-public-key": key.public().to_string()}}));
    let port = store.port;
    let token = |key: &PrivateKey, lifetime| TokenClaims::new("ada", Vec::new(), lifetime).sign(key).unwrap();
    let status =
        |route: &str, header: &str| request(port, &format!("POST /api/{route}"), &[header], "").unwrap().status;
    let valid = token(&key, None);
    let foreign = token(&PrivateKey::generate().unwrap(), None);

    for route in ["write", "query", "free", "debug", "healthcheck", "status"] {
        assert_eq!([status(route, "X: y"), status(route, &format!("Authorization: Bearer {foreign}"))], [401; 2]);
    }
    assert_eq!(
        [format!("Authorization: Bearer {valid}"), format!("X-Auth-Token: {valid}")]
            .map(|header| status("write", &header)),
        [200; 2]
    );

    // On a busy machine, a brief token may expire before its first use.
    let new_brief_header = || format!("Authorization: Bearer {}", token(&key, Some(Duration::from_secs(3))));
    let brief =
        wait_for_match("a brief token to be admitted", new_brief_header, |header| status("write", header) == 200);
    wait_until("the token to expire", || status("write", &brief) == 401);

    store.stop().configure(&json!({"main": {"jwt-public-key": "none"}})).start();
    assert_eq!(status("write", &format!("Authorization: Bearer {valid}")), 401);
}

#[test]
fn it_reads_its_key_as_root_and_then_serves_tls_as_its_user() {
    let is_root = rustix::process::geteuid().is_root();
    let mut store = TestStore::new(
        &json!({"main": {"https-cert-file": "cert.pem", "https-key-file": "key.pem", "user": is_root.then_some("nobody")}}),
    );
    let certificate = reqwest::Certificate::from_pem(crate::http::write_certificate(&store.dir).as_bytes()).unwrap();
    for (path, mode) in [("", 0o755), ("key.pem", 0o400)] {
        std::fs::set_permissions(store.dir.path(path), PermissionsExt::from_mode(mode)).unwrap();
    }
    store.start();

    let client = reqwest::Client::builder().no_proxy().tls_certs_only([certificate]).build().unwrap();
    let post = client.post(format!("https://127.0.0.1:{}/api/write", store.port)).body(load_series("a") + " value=1");
    assert_eq!(ccrt_network::runtime().unwrap().block_on(async { post.send().await }).unwrap().status(), 200);
    assert_ne!(store.stop().files("a.snap")[0].metadata().unwrap().uid(), 0);
}
