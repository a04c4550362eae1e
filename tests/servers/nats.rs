//! A real NATS server, with JetStream.

use serde_json::{Value, json};

use super::process::Server;
use crate::support::merged;

pub(crate) struct Nats(pub(crate) Server);

impl Nats {
    /// `more` is added to its configuration.
    pub(crate) fn start(more: &str) -> Self {
        let mut server = Server::new("nats-server");
        server.write("nats.conf", format!("listen: \"{}\"\n{more}\n", server.address()));
        server.command().args(["--config", "nats.conf"]);
        let mut nats = Self(server);
        nats.restart();
        nats
    }

    pub(crate) fn with_jetstream() -> Self {
        Self::start("jetstream { store_dir: store }")
    }

    /// Starts it again after a kill.
    pub(crate) fn restart(&mut self) {
        let starts = |server: &Server| server.log().matches("Server is ready").count();
        let before = starts(&self.0);
        self.0.start().wait_until(|server| starts(server) > before);
    }

    pub(crate) fn sink(&self, more: Value) -> Value {
        merged(json!({"type": "nats", "host": "127.0.0.1", "port": self.0.port, "subject": "metrics.a"}), &more)
    }

    pub(crate) fn receiver(&self, more: Value) -> Value {
        merged(
            json!({"type": "nats", "address": "127.0.0.1", "port": self.0.port.to_string(), "subject": "metrics.>"}),
            &more,
        )
    }
}

/// A JWT in the form of NATS, by which `issuer` vouches for `subject`.
fn vouch(issuer: &nkeys::KeyPair, subject: &nkeys::KeyPair, claims: Value) -> String {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
    let claims = json!({"iat": 1, "jti": "1", "iss": issuer.public_key(), "sub": subject.public_key(), "name": "test", "nats": claims});
    let signed =
        [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims].map(|part| BASE64.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

/// A user's credentials file, and the configuration of a server that accepts it.
pub(crate) fn credentials() -> (String, String) {
    let [operator, account, user] =
        [nkeys::KeyPair::new_operator(), nkeys::KeyPair::new_account(), nkeys::KeyPair::new_user()];
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true});
    let operator_jwt = vouch(&operator, &operator, json!({"type": "operator", "version": 2}));
    let account_jwt = vouch(&operator, &account, json!({"type": "account", "version": 2, "limits": limits}));
    let user_jwt = vouch(&account, &user, crate::support::merged(limits, &json!({"type": "user", "version": 2})));
    let block = |name: &str, content: &str| format!("-----BEGIN {name}-----\n{content}\n------END {name}------\n\n");
    let account = account.public_key();
    (
        block("NATS USER JWT", &user_jwt) + &block("USER NKEY SEED", &user.seed().unwrap()),
        format!("operator: \"{operator_jwt}\"\nresolver: MEMORY\nresolver_preload {{ {account}: \"{account_jwt}\" }}"),
    )
}
