//! Tests local accounts, their sessions, the limits on logins, and the defences against other sites.
//!
//! A login answers 303 if it succeeds, 401 if it fails, and 429 after too many failures. cc-backend is the job server
//! that `runtime server` replaces.

use serde_json::json;

use super::harness::{CookieClient, PASSWORD, add_user, encode_form};
use crate::jobs::harness::TestBackend;
use crate::servers::process::{wait_for_match, wait_until};

/// Starts a server with the local account `alice`.
fn backend_with_alice(changes: &serde_json::Value) -> TestBackend {
    let backend = TestBackend::running(changes);
    add_user(&backend.dir, "alice", &[]);
    backend
}

#[test]
fn a_password_opens_a_session_that_outlasts_a_restart_and_ends_at_logout() {
    let mut backend = backend_with_alice(&json!({}));
    let mut browser = CookieClient::of(&backend);
    assert_eq!(
        browser.get("/monitoring/jobs/?user=a+b").header_values("location"),
        ["/login?redirect=%2Fmonitoring%2Fjobs%2F%3Fuser%3Da%2Bb"]
    );

    backend.dir.run(&["user", "add", "bot", "--roles", "api"]).expect(0, &[]);
    for (name, password) in [("alice", "wrong"), ("alice", ""), ("Alice", PASSWORD), ("nobody", PASSWORD), ("bot", "")]
    {
        let reply = browser.log_in(name, password);
        assert!(reply.status == 401 && reply.body.contains("The user name or the password is wrong."), "{name}");
        assert_eq!(browser.identity(), "");
    }

    let reply = browser.log_in("alice", PASSWORD);
    assert!(reply.header_values("set-cookie")[0].ends_with("HttpOnly; SameSite=Lax"), "{reply:?}");
    backend.stop().start();
    assert_eq!(browser.identity(), "alice: user");
    assert_eq!(browser.get("/userapi/jobs/").status, 401, "the APIs take only tokens");

    let secret = browser.cookie.split_once('=').unwrap().1;
    assert!(["job.db", "job.db-wal", "log"].iter().all(|file| !backend.dir.read(file).contains(secret)));
    assert_eq!(browser.submit("/logout", &[]).header_values("location"), ["/login"]);
    assert_eq!(browser.identity(), "");

    let fields = encode_form(&[("username", "alice"), ("password", PASSWORD)]);
    assert!(
        browser
            .send_and_keep_session("POST /login", &["X-Forwarded-Proto: https"], &fields)
            .header_values("set-cookie")[0]
            .ends_with("; Secure")
    );
    assert_eq!(
        CookieClient::of(&backend).get(&format!("/login?{fields}")).header_values("set-cookie"),
        [""; 0],
        "not from a URL"
    );
}

#[test]
fn a_hash_that_cc_backend_has_made_works() {
    let mut backend = TestBackend::new(&json!({}));
    let hash = "$2a$10$kY./kTzJo5lmUA3pFG4WuugpoDLGKT87AA229ebD4NBzHn2fcyttq";
    let user = format!(r#"INSERT INTO hpc_user VALUES ('old', '{hash}', 0, NULL, '["support"]', NULL, '[]');"#);
    let database = rusqlite::Connection::open(backend.dir.path("job.db")).unwrap();
    database.execute_batch(&format!("{}{user}", crate::jobs::formats::CC_BACKEND_TABLES)).unwrap();
    backend.start();
    let mut browser = CookieClient::of(&backend);
    assert_eq!(["sesame-123", "sesame-1234"].map(|password| browser.log_in("old", password).status), [401, 303]);
    assert_eq!(browser.identity(), "old: support");
}

#[test]
fn a_session_follows_its_account() {
    let mut backend = backend_with_alice(&json!({}));
    let browser = CookieClient::logged_in(&backend, "alice");
    let elsewhere = CookieClient::logged_in(&backend, "alice");
    backend.dir.run(&["user", "edit", "alice", "--add-role", "support"]).expect_clean();
    assert_eq!(browser.identity(), "alice: user, support");

    let change =
        |current| browser.submit("/config/password", &[("current", current), ("password", "a new password")]).status;
    assert_eq!([change("wrong"), change(PASSWORD)], [403, 303]);
    assert_eq!([browser.identity(), elsewhere.identity()], ["", ""]);
    let mut browser = CookieClient::of(&backend);
    assert_eq!([PASSWORD, "a new password"].map(|password| browser.log_in("alice", password).status), [401, 303]);

    backend.dir.run(&["user", "remove", "alice"]).expect_clean();
    add_user(&backend.dir, "alice", &["--roles", "admin"]);
    assert_eq!(browser.identity(), "", "that is another alice");

    backend.stop().configure(&json!({"main": {"session-max-age": "3s"}})).start();
    let log_in = || CookieClient::logged_in(&backend, "alice");
    let browser = wait_for_match("a session", log_in, |browser| !browser.identity().is_empty());
    wait_until("the session's end", || browser.identity().is_empty());
}

#[test]
fn failed_logins_are_limited_by_name() {
    let backend = backend_with_alice(&json!({}));
    add_user(&backend.dir, "bob", &[]);
    let mut browser = CookieClient::of(&backend);
    let mut attempt = |name, password| browser.log_in(name, password).status;
    assert_eq!([(); 6].map(|()| attempt("bob", PASSWORD)), [303; 6], "a success doesn't count");
    assert_eq!([(); 6].map(|()| attempt("alice", "wrong")), [401, 401, 401, 401, 401, 429]);
    assert_eq!([attempt("alice", PASSWORD), attempt(" ALICE", PASSWORD), attempt("bob", PASSWORD)], [429, 429, 303]);
    assert_eq!(browser.log_in("alice", PASSWORD).header_values("retry-after"), ["900"]);
}

#[test]
fn behind_a_listed_proxy_each_client_has_its_own_limit() {
    let statuses = |main| {
        let backend = backend_with_alice(&json!({"main": main}));
        let attempt = |clients: &str| {
            CookieClient::of(&backend)
                .send("POST /login", &[&format!("X-Forwarded-For: {clients}")], "username=alice&password=x")
                .status
        };
        assert_eq!([(); 5].map(|()| attempt("192.0.2.1")), [401; 5]);
        // Only what the proxy has added counts, and not what the client claims.
        ["192.0.2.9, 192.0.2.1", "192.0.2.1, 127.0.0.2", "192.0.2.2"].map(attempt)
    };
    assert_eq!(statuses(json!({"trusted-proxies": ["127.0.0.0/8"]})), [429, 429, 401]);
    assert_eq!(statuses(json!({})), [429; 3]);
}

#[test]
fn another_site_can_change_nothing() {
    let backend = TestBackend::running(&json!({}));
    add_user(&backend.dir, "root", &["--roles", "admin"]);
    let browser = CookieClient::logged_in(&backend, "root");
    let other = CookieClient::logged_in(&backend, "root");
    let with_token = |of: &CookieClient| format!("new-content=hello&csrf={}", of.csrf_token());
    let attempts: [(&[&str], String); 6] = [
        (&[], "new-content=hello".into()),
        (&[], with_token(&other)),
        (&["Content-Type: text/plain; application/json"], "new-content=hello".into()),
        (&["Origin: http://elsewhere.example"], with_token(&browser)),
        (&["Origin: null"], with_token(&browser)),
        (&["Sec-Fetch-Site: same-site"], with_token(&browser)),
    ];

    for path in ["/config/announce", "/config/notice", "/query", "/logout"] {
        for (headers, body) in &attempts {
            assert_eq!(browser.send(&format!("POST {path}"), headers, body).status, 403, "{path} {headers:?}");
        }
    }
    assert!(!browser.get("/config").body.contains("hello"));
    assert_eq!(browser.send("POST /config/announce", &["Origin: http://localhost"], &with_token(&browser)).status, 303);
    assert!(browser.get("/monitoring/jobs/").body.contains("hello"));

    let log_in = |headers: &[&str], target| {
        CookieClient::of(&backend).send(
            "POST /login",
            headers,
            &encode_form(&[("username", "root"), ("password", PASSWORD), ("redirect", target)]),
        )
    };
    assert_eq!(log_in(&["Sec-Fetch-Site: cross-site"], "/").status, 403);
    for target in ["//elsewhere.example", "/\\elsewhere.example", "/\t/elsewhere.example", "https://elsewhere.example"]
    {
        assert_eq!(log_in(&[], target).header_values("location"), ["/"], "{target}");
    }

    for path in ["/login", "/config", "/static/page.js", "/nothing"] {
        let policy = browser.get(path).header_values("content-security-policy").concat();
        assert!(policy.starts_with("default-src 'none'; script-src 'self';") && !policy.contains("unsafe"), "{path}");
    }
}
