//! An HTTP server on loopback whose replies a test scripts, and a client for the receivers that listen.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_network::{
    BodyBudget, ContentEncoding, Handler, HostPort, HttpClient, HttpListener, ListenAddress, RawBodyLimitConfig,
    RawTlsClientConfig, Request, Response, ShutdownTrigger, runtime,
};
use hyper::{HeaderMap, Method, StatusCode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{WAIT_LIMIT, free_port};

/// The `Authorization` header for the user `me` with the password `sesame`.
pub(crate) const BASIC_LOGIN: &str = "Basic bWU6c2VzYW1l";

/// A request that a [`MockUpstream`] has received.
#[derive(Clone)]
pub(crate) struct UpstreamRequest {
    pub(crate) method: Method,
    /// The path of the URL, with its query.
    pub(crate) path: String,
    pub(crate) body: String,
    headers: HeaderMap,
}

impl UpstreamRequest {
    /// Returns a header's value, or an empty string if the header is absent.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Returns the fields of the body, which must be a URL-encoded form.
    pub(crate) fn form(&self) -> HashMap<String, String> {
        url::form_urlencoded::parse(self.body.as_bytes()).into_owned().collect()
    }

    /// Returns the body, which must be JSON.
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// The reply that a test's script gives to a request. With `None`, the server never answers.
pub(crate) type UpstreamReply = Option<Response>;

/// Returns a reply with this status and body.
pub(crate) fn answer(status: u16, body: impl Into<bytes::Bytes>) -> UpstreamReply {
    Some(ccrt_network::reply(StatusCode::from_u16(status).unwrap(), body))
}

/// Answers the requests of a [`MockUpstream`] with the test's script, and records them.
struct MockUpstreamHandler {
    respond: Box<dyn Fn(&UpstreamRequest) -> UpstreamReply + Send + Sync>,
    body_budget: BodyBudget,
    requests: Mutex<Vec<UpstreamRequest>>,
    /// The number of requests that are being handled at present.
    in_progress: AtomicUsize,
    /// The highest value that `in_progress` has had.
    most_in_progress: AtomicUsize,
}

impl Handler for MockUpstreamHandler {
    async fn handle(&self, request: &mut Request) -> Response {
        let body = self.body_budget.read(request, ContentEncoding::Identity).await.unwrap_or_default();
        let recorded = UpstreamRequest {
            method: request.method().clone(),
            path: request.uri().to_string(),
            body: String::from_utf8_lossy(&body).into(),
            headers: request.headers().clone(),
        };

        let in_progress = self.in_progress.fetch_add(1, SeqCst) + 1;
        self.most_in_progress.fetch_max(in_progress, SeqCst);
        // The pause lets requests overlap, if the receiver allows them to.
        tokio::time::sleep(Duration::from_millis(2)).await;
        self.in_progress.fetch_sub(1, SeqCst);

        let reply = (self.respond)(&recorded);
        self.requests.lock().unwrap().push(recorded);
        match reply {
            Some(response) => response,
            None => std::future::pending().await,
        }
    }
}

/// An HTTP server on loopback that plays an exporter, a database or a BMC. It stops when it is dropped.
pub(crate) struct MockUpstream {
    pub(crate) port: u16,
    handler: Arc<MockUpstreamHandler>,
    _shutdown: ShutdownTrigger,
}

impl MockUpstream {
    /// Starts a server without TLS, which answers each request with the result of `respond`.
    pub(crate) fn start(respond: impl Fn(&UpstreamRequest) -> UpstreamReply + Send + Sync + 'static) -> Self {
        Self::start_with(&json!({}), respond)
    }

    /// Starts a server with the options of a listener, such as the files of a [`LoopbackCertificate`].
    pub(crate) fn start_with(
        options: &Value,
        respond: impl Fn(&UpstreamRequest) -> UpstreamReply + Send + Sync + 'static,
    ) -> Self {
        let options = ConfigNode::parse("mock.json", &options.to_string(), &ConfigWarnings::default()).unwrap();
        let port = free_port();
        let address = ListenAddress::Tcp(HostPort { host: "127.0.0.1".into(), port });
        let mut listener = HttpListener::new(&options.deserialize().unwrap(), address).unwrap();
        listener.bind().unwrap();

        let handler = Arc::new(MockUpstreamHandler {
            respond: Box::new(respond),
            body_budget: options.deserialize::<RawBodyLimitConfig>().unwrap().into_budget(),
            requests: Mutex::default(),
            in_progress: AtomicUsize::new(0),
            most_in_progress: AtomicUsize::new(0),
        });
        let shutdown = ShutdownTrigger::default();
        runtime().unwrap().spawn(listener.serve(handler.clone(), shutdown.subscribe()));
        Self { port, handler, _shutdown: shutdown }
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Returns the requests so far, in the order in which the script has seen them.
    pub(crate) fn requests(&self) -> Vec<UpstreamRequest> {
        self.handler.requests.lock().unwrap().clone()
    }

    /// Returns the largest number of requests that have been in progress together.
    pub(crate) fn most_at_once(&self) -> usize {
        self.handler.most_in_progress.load(SeqCst)
    }
}

/// A self-signed certificate for 127.0.0.1, in files that are removed when it is dropped.
pub(crate) struct LoopbackCertificate {
    /// An object with the options `cert_file` and `key_file`.
    pub(crate) files: Value,
    _folder: TempDir,
}

impl LoopbackCertificate {
    pub(crate) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let cert_file = folder.path().join("certificate.pem");
        let key_file = folder.path().join("key.pem");

        let generated = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        std::fs::write(&cert_file, generated.cert.pem()).unwrap();
        std::fs::write(&key_file, generated.signing_key.serialize_pem()).unwrap();
        Self { files: json!({"cert_file": cert_file, "key_file": key_file}), _folder: folder }
    }
}

/// The status and the headers of the reply to a [`post`].
pub(crate) struct PostReplyHead {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
}

/// Sends a POST request to a port of loopback, and waits for the head of the reply.
pub(crate) fn post(port: u16, path: &str, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> PostReplyHead {
    let client = HttpClient::new(&RawTlsClientConfig::default(), WAIT_LIMIT).unwrap();
    let url = format!("http://127.0.0.1:{port}{path}").parse().unwrap();
    runtime().unwrap().block_on(async {
        let mut request = client.request(Method::POST, url).unwrap();
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let response = request.body(body.into()).send().await.unwrap();
        PostReplyHead { status: response.status().as_u16(), headers: response.headers().clone() }
    })
}
