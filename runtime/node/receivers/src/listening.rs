//! Runs the HTTP server of the receivers that wait for their data.

use std::io;
use std::sync::Arc;

use ccrt_config::{ConfigError, NonEmpty};
use ccrt_network::{
    ConfiguredHost, Handler, HostPort, HostPortDefaults, HttpListener, ListenAddress, RawHttpListenerConfig,
    RawPortConfig, Request, Response,
};
use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::context::ReceiverContext;
use crate::task::ReceiverTask;

/// The host that stands for all of this node's addresses.
pub(crate) const ALL_ADDRESSES: &str = "";

/// The options for a receiver's HTTP server and the address on which it listens, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawListeningReceiverConfig {
    /// The address to listen on. The default is all addresses and port 8080, or 127.0.0.1:9201 for remote write.
    #[serde(default)]
    address: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
    #[serde(rename = "$flatten_listener")]
    #[schemars(flatten)]
    listener: RawHttpListenerConfig,
}

impl RawListeningReceiverConfig {
    /// Makes a receiver that answers requests with `service`, on the configured address or else the default one.
    pub(crate) fn into_task(
        self,
        default_host: &str,
        default_port: u16,
        service: impl ReceiverService,
    ) -> Result<Box<dyn ReceiverTask>, ConfigError> {
        let defaults = HostPortDefaults { host_key: "address", host: Some(default_host), port: Some(default_port) };
        let address = HostPort::new(self.address.0, &self.port, defaults)?;
        let listener = HttpListener::new(&self.listener, ListenAddress::Tcp(address))?;
        Ok(Box::new(ListeningReceiver { listener, service }))
    }
}

/// The handling of HTTP requests, which each type of listening receiver implements.
pub(crate) trait ReceiverService: Send + Sync + 'static {
    /// Answers one request. The error is a reply too, so that `?` can refuse a request.
    fn respond(
        &self,
        request: &mut Request,
        context: &ReceiverContext,
    ) -> impl Future<Output = Result<Response, Box<Response>>> + Send;

    /// Does any work beside the requests, until the context's shutdown is requested.
    fn run_in_background(&self, _context: &ReceiverContext) -> impl Future<Output = ()> + Send {
        async {}
    }
}

/// A receiver that listens for HTTP requests, and answers them with a [`ReceiverService`].
struct ListeningReceiver<S> {
    listener: HttpListener,
    service: S,
}

impl<S: ReceiverService> ReceiverTask for ListeningReceiver<S> {
    fn open(&mut self) -> io::Result<()> {
        self.listener.bind()
    }

    fn run(self: Box<Self>, context: ReceiverContext) -> BoxFuture<'static, ()> {
        let listener = self.listener;
        let handler = Arc::new(ReceiverRequestHandler { service: self.service, context });
        Box::pin(async move {
            let context = &handler.context;
            let (served, ()) = tokio::join!(
                listener.serve(handler.clone(), context.shutdown.clone()),
                handler.service.run_in_background(context),
            );
            context.report_failure(served.err().map(|error| error.to_string()));
        })
    }
}

/// Passes each request of the listener to the service, together with the receiver's context.
struct ReceiverRequestHandler<S> {
    service: S,
    context: ReceiverContext,
}

impl<S: ReceiverService> Handler for ReceiverRequestHandler<S> {
    async fn handle(&self, request: &mut Request) -> Response {
        match self.service.respond(request, &self.context).await {
            Ok(response) => response,
            Err(refusal) => *refusal,
        }
    }
}
