//! Runs the real servers that alerts go to: Alertmanager, and the mail server aiosmtpd.

use serde_json::{Value, json};

use super::process::{ExternalServer, wait_for_match};
use crate::mock_http::{MockHttpServer, reply_text};
use crate::support::repository_path;

/// A real Alertmanager that groups by the alert's name, and notifies a recording webhook within a second.
pub(crate) struct RealAlertmanager {
    pub(crate) server: ExternalServer,
    hook: MockHttpServer,
}

impl RealAlertmanager {
    /// Returns an Alertmanager that doesn't run yet. Its `resolve_timeout` is two seconds.
    pub(crate) fn new() -> Self {
        let hook = MockHttpServer::start(vec![("/", reply_text(200, "X: y", ""))]);
        let config = json!({
            "global": {"resolve_timeout": "2s"},
            "route": {"receiver": "hook", "group_by": ["alertname"], "group_wait": "0s", "group_interval": "1s"},
            "receivers": [{"name": "hook", "webhook_configs": [{"url": hook.url("/"), "send_resolved": true}]}],
        });
        let mut server = ExternalServer::new("prometheus-alertmanager");
        server.write("config.yml", config.to_string());
        let address = format!("--web.listen-address={}", server.address());
        server.command().args([
            &address,
            "--config.file=config.yml",
            "--storage.path=data",
            "--cluster.listen-address=",
        ]);
        Self { server, hook }
    }

    /// Starts the server, also after it was killed, and waits until it is ready.
    pub(crate) fn start(&mut self) {
        self.server.start().wait_for_http("/-/ready");
    }

    /// Returns the entry of `sinks` for this server.
    pub(crate) fn sink(&self) -> Value {
        json!({"type": "alertmanager", "url": self.server.url()})
    }

    /// Returns the alerts that are firing, as `/api/v2/alerts` gives them.
    pub(crate) fn firing_alerts(&self) -> Vec<Value> {
        serde_json::from_str(&self.server.get("/api/v2/alerts").unwrap()).unwrap()
    }

    /// Waits until Alertmanager has sent `count` notifications, and returns all, each with `status` and `alerts`.
    #[track_caller]
    pub(crate) fn wait_for_notifications(&self, count: usize) -> Vec<Value> {
        let read = || Vec::from_iter(self.hook.received().into_iter().map(|request| request.body));
        wait_for_match(&format!("{count} notifications"), read, |bodies| bodies.len() >= count)
    }
}

/// A real SMTP server that records its mails. `mail_server.py` says what it refuses.
pub(crate) struct RealMailServer {
    pub(crate) server: ExternalServer,
    tls: &'static str,
}

impl RealMailServer {
    /// Returns a server that doesn't run yet. `tls` is `none`, or `starttls` or `tls`, with which it needs a login.
    pub(crate) fn new(tls: &'static str) -> Self {
        // Debian's own Python has Debian's aiosmtpd.
        let mut server = ExternalServer::new("/usr/bin/python3");
        let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        server.write("cert.pem", certified.cert.pem()).write("key.pem", certified.signing_key.serialize_pem());
        let port = server.port.to_string();
        server.command().arg(repository_path("tests/servers/mail_server.py")).args([&port, tls]);
        Self { server, tls }
    }

    /// Starts the server, also after it was killed, and waits until it listens.
    pub(crate) fn start(&mut self) {
        self.server.start().wait_for_tcp();
    }

    /// Returns the entry of `sinks` for this server, with the recipient `ops@example.org`.
    pub(crate) fn sink(&self) -> Value {
        let mut sink =
            json!({"type": "smtp", "host": self.server.address(), "from": "ccrt@example.org", "to": "ops@example.org"});
        if self.tls != "none" {
            sink["tls"] = self.tls.into();
            sink["ca_file"] = json!(self.server.path("cert.pem"));
            sink["username"] = "ada".into();
            sink["password"] = "hunter2".into();
        }
        sink
    }

    /// Makes the server answer the next mail with `reply`, such as `451 try later`.
    pub(crate) fn refuse_next_mail(&self, reply: &str) {
        self.server.write("reply", reply);
    }

    /// Waits for `count` mails, and returns all, each with `recipients`, `headers`, `body` and `logged_in`.
    #[track_caller]
    pub(crate) fn wait_for_mails(&self, count: usize) -> Vec<Value> {
        let read = || std::fs::read_to_string(self.server.path("mails.jsonl")).unwrap_or_default();
        let is_complete = |lines: &String| lines.matches('\n').count() >= count && lines.ends_with('\n');
        let lines = wait_for_match(&format!("{count} mails"), read, is_complete);
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
