//! Tests logins with a JWT, from the server itself and from other issuers.
//!
//! A portal stands for another web site that logs its users in here, with tokens that it signs itself.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_auth::{PrivateKey, TokenClaims};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::harness::{CookieClient, add_user};
use crate::jobs::harness::{KEY, TestBackend, now, token};
use crate::support::merged;

/// Starts a server with `jwts` as its `auth.jwts`, and with the line `variable` added to its `.env`.
fn start_backend(jwts: &Value, variable: &str) -> TestBackend {
    let mut backend = TestBackend::new(&json!({"auth": {"jwts": jwts}}));
    backend.dir.write(".env", format!("{}{variable}\n", backend.dir.read(".env")));
    backend.start();
    backend
}

/// Returns the claims of a token that a portal has issued to carol, with `changes` merged in.
fn claims(changes: &Value) -> Value {
    merged(json!({"sub": "carol", "roles": ["user"], "iss": "portal", "exp": now() + 600}), changes)
}

/// Returns a token with the [`claims`] that is signed with HS512.
fn sign_with_secret(secret: &[u8], changes: &Value) -> String {
    jsonwebtoken::encode(&Header::new(Algorithm::HS512), &claims(changes), &EncodingKey::from_secret(secret)).unwrap()
}

/// Returns a token with the [`claims`] that is signed with Ed25519.
fn sign_with_key(key: &PrivateKey, changes: &Value) -> String {
    let seed = &BASE64_STANDARD.decode(key.reveal()).unwrap()[..32];
    // These bytes are the PKCS #8 header of an Ed25519 key, which the key's 32-byte seed follows.
    let pkcs8 = [b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20", seed].concat();
    jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims(changes), &EncodingKey::from_ed_der(&pkcs8)).unwrap()
}

/// Logs in with a token in a header and in a link, asserts that both give the same identity, and returns it as `NAME:
/// ROLES`. An empty text means that the token is refused.
fn identity_by(backend: &TestBackend, token: &str) -> String {
    let mut by_header = CookieClient::of(backend);
    let mut by_link = CookieClient::of(backend);
    by_header.send_and_keep_session("POST /login", &[&format!("Authorization: Bearer {token}")], "");
    by_link.send_and_keep_session(&format!("GET /jwt-login?login-token={token}"), &[], "");
    assert_eq!(by_header.identity(), by_link.identity());
    by_link.identity()
}

#[test]
fn a_token_of_ours_or_of_a_portal_starts_a_session() {
    let secret = b"a secret that a portal shares";
    let mut backend = start_backend(
        &json!({"sync-user-on-login": true}),
        &format!("CROSS_LOGIN_JWT_HS512_KEY={}", BASE64_STANDARD.encode(secret)),
    );
    assert_eq!(identity_by(&backend, &token("sam", "support")), "sam: support");

    let named = json!({"name": {"values": ["Carol", "C"]}, "roles": ["user", "wizard"]});
    assert_eq!(identity_by(&backend, &sign_with_secret(secret, &named)), "carol: user");
    let stored = backend.get("/api/users/")[0].take();
    assert_eq!([&stored["username"], &stored["name"], &stored["source"]], ["carol", "Carol C", "token"]);
    assert_eq!(CookieClient::of(&backend).log_in("carol", "").status, 401);

    let unsigned =
        [json!({"alg": "none"}), claims(&json!({}))].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let refused = [
        sign_with_secret(b"another secret", &json!({})),
        sign_with_secret(KEY.public().to_string().as_bytes(), &json!({})),
        sign_with_secret(secret, &json!({"exp": now() - 5})),
        sign_with_secret(secret, &json!({"sub": ""})),
        sign_with_key(&PrivateKey::generate().unwrap(), &json!({})),
        sign_with_key(&KEY, &json!({"nbf": now() + 600})),
        format!("{}.", unsigned.join(".")),
    ];
    for token in refused.iter() {
        assert_eq!(identity_by(&backend, token), "", "{token}");
    }

    let mut portal_client = backend.client.clone();
    portal_client.token = sign_with_secret(secret, &json!({"roles": ["api"]}));
    assert_eq!(portal_client.call("GET /api/jobs/", &Value::Null).status, 401, "it is only for logins");

    let brief =
        TokenClaims::new("sam", vec!["user".into()], Some(std::time::Duration::from_secs(600))).sign(&KEY).unwrap();
    let mut browser = CookieClient::of(&backend);
    let reply = browser.send_and_keep_session(&format!("GET /login?login-token={brief}"), &[], "");
    let age: u32 = reply.head.split("max-age=").nth(1).unwrap().split(';').next().unwrap().parse().unwrap();
    assert!(age <= 600, "the session ends with the token");
    assert_eq!(browser.submit("/config/token", &[]).status, 403, "nor does it give a better one");

    backend.stop().configure(&json!({"auth": {"jwts": {"validate-user": true}}})).start();
    add_user(&backend.dir, "dave", &[]);
    assert_eq!(["dave", "erin"].map(|name| identity_by(&backend, &token(name, "admin"))), ["dave: user", ""]);
    browser.send_and_keep_session(
        &format!("GET /login?login-token={}", sign_with_key(&KEY, &json!({"sub": "dave"}))),
        &[],
        "",
    );
    assert_eq!((browser.identity(), browser.submit("/config/token", &[]).status), ("dave: user".into(), 403));
}

#[test]
fn a_trusted_issuers_cookie_starts_a_session_once() {
    let key = PrivateKey::generate().unwrap();
    let jwts = json!({"cookie-name": "access_cc", "trusted-issuer": "portal"});
    let backend = start_backend(&jwts, &format!("CROSS_LOGIN_JWT_PUBLIC_KEY={}", key.public()));
    let log_in_by_cookie = |token: String| {
        let mut browser = CookieClient::of(&backend);
        browser.cookie = format!("other=1; access_cc={token}");
        let login = browser.get("/monitoring/users/").header_values("location").concat();
        let reply = browser.send_and_keep_session(&format!("GET {login}"), &[], "");
        assert!(reply.head.contains("set-cookie: access_cc=; path=/; max-age=0"));
        (browser.identity(), reply.header_values("location").concat())
    };

    assert_eq!(log_in_by_cookie(sign_with_key(&key, &json!({}))), ("carol: user".into(), "/monitoring/users/".into()));
    for token in [
        sign_with_key(&key, &json!({"iss": "another"})),
        sign_with_key(&key, &json!({"iss": null})),
        sign_with_key(&key, &json!({"exp": now() - 5})),
        sign_with_key(&KEY, &json!({})),
    ] {
        assert_eq!(log_in_by_cookie(token), Default::default());
    }
    assert_eq!(backend.get("/api/users/"), json!([]));
}
