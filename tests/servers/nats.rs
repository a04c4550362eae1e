//! Starts real NATS servers, and makes credentials for them.

use serde_json::{Value, json};

use super::process::ExternalServer;
use crate::support::merged;

/// A real `nats-server` that a test runs on loopback. It is killed when the value is dropped.
pub(crate) struct NatsTestServer(pub(crate) ExternalServer);

impl NatsTestServer {
    /// Starts a server with `settings` appended to its configuration file.
    pub(crate) fn start(settings: &str) -> Self {
        let mut server = ExternalServer::new("nats-server");
        server.write("nats.conf", format!("listen: \"{}\"\n{settings}\n", server.address()));
        server.command().args(["--config", "nats.conf"]);
        let mut nats = Self(server);
        nats.restart();
        nats
    }

    /// Starts a server with JetStream, whose streams outlast a restart.
    pub(crate) fn with_jetstream() -> Self {
        Self::start("jetstream { store_dir: store }")
    }

    /// Starts the server's process, which must not be running, and waits until it is ready.
    pub(crate) fn restart(&mut self) {
        let starts = |server: &ExternalServer| server.log().matches("Server is ready").count();
        let before = starts(&self.0);
        self.0.start().wait_until(|server| starts(server) > before);
    }

    /// Returns the configuration of a sink that publishes on `metrics.a`, with `changes` merged in.
    pub(crate) fn sink(&self, changes: Value) -> Value {
        merged(json!({"type": "nats", "host": "127.0.0.1", "port": self.0.port, "subject": "metrics.a"}), &changes)
    }

    /// Returns the configuration of a receiver that subscribes to `metrics.>`, with `changes` merged in.
    pub(crate) fn receiver(&self, changes: Value) -> Value {
        merged(
            json!({"type": "nats", "address": "127.0.0.1", "port": self.0.port.to_string(), "subject": "metrics.>"}),
            &changes,
        )
    }
}

/// Returns a JWT in NATS's format, in which `issuer` grants `claims` to `subject`.
fn sign_jwt(issuer: &nkeys::KeyPair, subject: &nkeys::KeyPair, claims: Value) -> String {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
    let claims = json!({
        "iat": 1,
        "jti": "1",
        "iss": issuer.public_key(),
        "sub": subject.public_key(),
        "name": "test",
        "nats": claims,
    });
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let signed = format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    let signature = issuer.sign(signed.as_bytes()).unwrap();
    format!("{signed}.{}", BASE64.encode(signature))
}

/// Returns the text of a user's credentials file, and then the settings of a server that accepts it.
pub(crate) fn credentials() -> (String, String) {
    let operator = nkeys::KeyPair::new_operator();
    let account = nkeys::KeyPair::new_account();
    let user = nkeys::KeyPair::new_user();

    // In NATS's claims, -1 means no limit.
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true});
    let operator_jwt = sign_jwt(&operator, &operator, json!({"type": "operator", "version": 2}));
    let account_jwt = sign_jwt(&operator, &account, json!({"type": "account", "version": 2, "limits": limits}));
    let user_jwt = sign_jwt(&account, &user, merged(limits, &json!({"type": "user", "version": 2})));

    let block = |name: &str, content: &str| format!("-----BEGIN {name}-----\n{content}\n------END {name}------\n\n");
    let file = block("NATS USER JWT", &user_jwt) + &block("USER NKEY SEED", &user.seed().unwrap());
    let account = account.public_key();
    let settings =
        format!("operator: \"{operator_jwt}\"\nresolver: MEMORY\nresolver_preload {{ {account}: \"{account_jwt}\" }}");
    (file, settings)
}
