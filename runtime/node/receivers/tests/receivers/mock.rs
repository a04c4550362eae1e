//! An HTTP server that a test scripts, and a client.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_network::{
    BodyBudget, ContentEncoding, Handler, HostPort, HttpClient, HttpListener, ListenAddress, Request, Response,
    ShutdownTrigger, runtime,
};
use hyper::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{PATIENCE, free_port};

/// A request that a mock has got.
#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) method: Method,
    /// With the query.
    pub(crate) path: String,
    pub(crate) body: String,
    headers: HeaderMap,
}

impl Call {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn form(&self) -> HashMap<String, String> {
        url::form_urlencoded::parse(self.body.as_bytes()).into_owned().collect()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// None stands for a server that never answers.
pub(crate) type Answer = Option<Response>;

pub(crate) fn answer(status: u16, body: impl Into<bytes::Bytes>) -> Answer {
    Some(ccrt_network::reply(StatusCode::from_u16(status).unwrap(), body))
}

struct Script {
    respond: Box<dyn Fn(&Call) -> Answer + Send + Sync>,
    bodies: BodyBudget,
    calls: Mutex<Vec<Call>>,
    in_progress: AtomicUsize,
    most_in_progress: AtomicUsize,
}

impl Handler for Script {
    async fn handle(&self, request: &mut Request) -> Response {
        let body = self.bodies.read(request, ContentEncoding::Identity).await.unwrap_or_default();
        let method = request.method().clone();
        let path = request.uri().to_string();
        let headers = request.headers().clone();
        let call = Call { method, path, headers, body: String::from_utf8_lossy(&body).into() };
        self.most_in_progress.fetch_max(self.in_progress.fetch_add(1, SeqCst) + 1, SeqCst);
        // Lets requests that may overlap do so.
        tokio::time::sleep(Duration::from_millis(2)).await;
        self.in_progress.fetch_sub(1, SeqCst);
        let answer = (self.respond)(&call);
        self.calls.lock().unwrap().push(call);
        match answer {
            Some(response) => response,
            None => std::future::pending().await,
        }
    }
}

pub(crate) struct Mock {
    pub(crate) port: u16,
    script: Arc<Script>,
    _stopper: ShutdownTrigger,
}

fn node(options: &Value) -> ConfigNode {
    ConfigNode::parse("mock.json", &options.to_string(), &ConfigWarnings::default()).unwrap()
}

impl Mock {
    pub(crate) fn start(respond: impl Fn(&Call) -> Answer + Send + Sync + 'static) -> Self {
        Self::start_with(&json!({}), respond)
    }

    /// `options` are a listener's, such as a [`Certificate`]'s files.
    pub(crate) fn start_with(options: &Value, respond: impl Fn(&Call) -> Answer + Send + Sync + 'static) -> Self {
        let port = free_port();
        let node = node(options);
        let stopper = ShutdownTrigger::default();
        let mut options = node.table().unwrap();
        let mut listener =
            HttpListener::read(&mut options, ListenAddress::Tcp(HostPort { host: "127.0.0.1".into(), port })).unwrap();
        listener.bind().unwrap();
        let script = Arc::new(Script {
            respond: Box::new(respond),
            bodies: BodyBudget::read_options(&mut options).unwrap(),
            calls: Mutex::default(),
            in_progress: AtomicUsize::new(0),
            most_in_progress: AtomicUsize::new(0),
        });
        runtime().unwrap().spawn(listener.serve(script.clone(), stopper.subscribe()));
        Self { port, script, _stopper: stopper }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub(crate) fn calls(&self) -> Vec<Call> {
        self.script.calls.lock().unwrap().clone()
    }

    pub(crate) fn most_at_once(&self) -> usize {
        self.script.most_in_progress.load(SeqCst)
    }
}

/// A self-signed certificate for 127.0.0.1.
pub(crate) struct Certificate {
    /// `cert_file` and `key_file`.
    pub(crate) files: Value,
    _folder: TempDir,
}

impl Certificate {
    pub(crate) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let [certificate, key] = ["certificate.pem", "key.pem"].map(|name| folder.path().join(name));
        std::fs::write(&certificate, made.cert.pem()).unwrap();
        std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        Self { files: json!({"cert_file": certificate, "key_file": key}), _folder: folder }
    }
}

/// The status and headers of the reply to a POST to a port of loopback.
pub(crate) fn post(port: u16, path: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> (u16, HeaderMap) {
    let client = HttpClient::read(&mut node(&json!({})).table().unwrap(), PATIENCE).unwrap();
    runtime().unwrap().block_on(async {
        let request = client.request(Method::POST, format!("http://127.0.0.1:{port}{path}").parse().unwrap()).unwrap();
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response = request.body(body.into()).send().await.unwrap();
        (response.status().as_u16(), response.headers().clone())
    })
}

/// The header for the user `me` with the password `sesame`.
pub(crate) const BASIC_LOGIN: &str = "Basic bWU6c2VzYW1l";
