//! Logins with a JWT.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_auth::{PrivateKey, TokenClaims};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::harness::{Visitor, add_user};
use crate::jobs::harness::{Backend, KEY, now, token};
use crate::support::merged;

fn server(jwts: &Value, variable: &str) -> Backend {
    let mut backend = Backend::new(&json!({"auth": {"jwts": jwts}}));
    backend.site.write(".env", format!("{}{variable}\n", backend.site.read(".env")));
    backend.start();
    backend
}

fn claims(more: &Value) -> Value {
    merged(json!({"sub": "carol", "roles": ["user"], "iss": "portal", "exp": now() + 600}), more)
}

fn with_secret(secret: &[u8], more: &Value) -> String {
    jsonwebtoken::encode(&Header::new(Algorithm::HS512), &claims(more), &EncodingKey::from_secret(secret)).unwrap()
}

fn with_key(key: &PrivateKey, more: &Value) -> String {
    let seed = &BASE64_STANDARD.decode(key.reveal()).unwrap()[..32];
    let pkcs8 = [b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20", seed].concat();
    jsonwebtoken::encode(&Header::new(Algorithm::EdDSA), &claims(more), &EncodingKey::from_ed_der(&pkcs8)).unwrap()
}

/// Who a token makes someone, in a header and in a link alike.
fn identity_by(backend: &Backend, token: &str) -> String {
    let [mut by_header, mut by_link] = [(); 2].map(|()| Visitor::of(backend));
    by_header.enter("POST /login", &[&format!("Authorization: Bearer {token}")], "");
    by_link.enter(&format!("GET /jwt-login?login-token={token}"), &[], "");
    assert_eq!(by_header.identity(), by_link.identity());
    by_link.identity()
}

#[test]
fn a_token_of_ours_or_of_a_portal_starts_a_session() {
    let secret = b"a secret that a portal shares";
    let mut backend = server(
        &json!({"sync-user-on-login": true}),
        &format!("CROSS_LOGIN_JWT_HS512_KEY={}", BASE64_STANDARD.encode(secret)),
    );
    assert_eq!(identity_by(&backend, &token("sam", "support")), "sam: support");
    let named = json!({"name": {"values": ["Carol", "C"]}, "roles": ["user", "wizard"]});
    assert_eq!(identity_by(&backend, &with_secret(secret, &named)), "carol: user");
    let stored = backend.get("/api/users/")[0].take();
    assert_eq!([&stored["username"], &stored["name"], &stored["source"]], ["carol", "Carol C", "token"]);
    assert_eq!(Visitor::of(&backend).log_in("carol", "").status, 401);

    let unsigned =
        [json!({"alg": "none"}), claims(&json!({}))].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let refused = [
        with_secret(b"another secret", &json!({})),
        with_secret(KEY.public().to_string().as_bytes(), &json!({})),
        with_secret(secret, &json!({"exp": now() - 5})),
        with_secret(secret, &json!({"sub": ""})),
        with_key(&PrivateKey::generate().unwrap(), &json!({})),
        with_key(&KEY, &json!({"nbf": now() + 600})),
        format!("{}.", unsigned.join(".")),
    ];
    for token in refused.iter() {
        assert_eq!(identity_by(&backend, token), "", "{token}");
    }
    let mut portals = backend.client.clone();
    portals.token = with_secret(secret, &json!({"roles": ["api"]}));
    assert_eq!(portals.call("GET /api/jobs/", &Value::Null).status, 401, "it is only for logins");

    let brief =
        TokenClaims::new("sam", vec!["user".into()], Some(std::time::Duration::from_secs(600))).sign(&KEY).unwrap();
    let mut visitor = Visitor::of(&backend);
    let reply = visitor.enter(&format!("GET /login?login-token={brief}"), &[], "");
    let age: u32 = reply.head.split("max-age=").nth(1).unwrap().split(';').next().unwrap().parse().unwrap();
    assert!(age <= 600, "the session ends with the token");
    assert_eq!(visitor.submit("/config/token", &[]).status, 403, "nor does it give a better one");

    backend.stop().configure(&json!({"auth": {"jwts": {"validate-user": true}}})).start();
    add_user(&backend.site, "dave", &[]);
    assert_eq!(["dave", "erin"].map(|name| identity_by(&backend, &token(name, "admin"))), ["dave: user", ""]);
    visitor.enter(&format!("GET /login?login-token={}", with_key(&KEY, &json!({"sub": "dave"}))), &[], "");
    assert_eq!((visitor.identity(), visitor.submit("/config/token", &[]).status), ("dave: user".into(), 403));
}

#[test]
fn a_trusted_issuers_cookie_starts_a_session_once() {
    let key = PrivateKey::generate().unwrap();
    let jwts = json!({"cookie-name": "access_cc", "trusted-issuer": "portal"});
    let backend = server(&jwts, &format!("CROSS_LOGIN_JWT_PUBLIC_KEY={}", key.public()));
    let visit = |token: String| {
        let mut visitor = Visitor::of(&backend);
        visitor.cookie = format!("other=1; access_cc={token}");
        let login = visitor.get("/monitoring/users/").all("location").concat();
        let reply = visitor.enter(&format!("GET {login}"), &[], "");
        assert!(reply.head.contains("set-cookie: access_cc=; path=/; max-age=0"));
        (visitor.identity(), reply.all("location").concat())
    };
    assert_eq!(visit(with_key(&key, &json!({}))), ("carol: user".into(), "/monitoring/users/".into()));
    for token in [
        with_key(&key, &json!({"iss": "another"})),
        with_key(&key, &json!({"iss": null})),
        with_key(&key, &json!({"exp": now() - 5})),
        with_key(&KEY, &json!({})),
    ] {
        assert_eq!(visit(token), Default::default());
    }
    assert_eq!(backend.get("/api/users/"), json!([]));
}
