//! A receiver that listens for HTTP.

use std::io;
use std::sync::Arc;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{Handler, HostPort, HttpListener, ListenAddress, Request, Response};
use futures_util::future::BoxFuture;

use crate::Source;
use crate::intake::ReceiverContext;

/// A receiver that listens, and answers requests with a [`Service`].
pub(crate) struct Listening<S> {
    listener: HttpListener,
    service: S,
}

/// What one kind of listening receiver does.
pub(crate) trait Service: Send + Sync + 'static {
    /// The error is a reply too.
    fn answer(
        &self,
        request: &mut Request,
        intake: &ReceiverContext,
    ) -> impl Future<Output = Result<Response, Box<Response>>> + Send;

    /// Work beside the requests, until the intake says to stop.
    fn background(&self, _intake: &ReceiverContext) -> impl Future<Output = ()> + Send {
        async {}
    }
}

impl<S: Service> Listening<S> {
    /// Reads `address`, `port` and the listener's options. An empty host stands for all addresses.
    pub(crate) fn configure(
        options: &mut ObjectReader<'_>,
        (host, port): (&str, u16),
        service: S,
    ) -> Result<Box<dyn Source>, ConfigError> {
        let address = HostPort::read(options, "address", (Some(host), Some(port)))?;
        Ok(Box::new(Self { listener: HttpListener::read(options, ListenAddress::Tcp(address))?, service }))
    }
}

impl<S: Service> Source for Listening<S> {
    fn open(&mut self) -> io::Result<()> {
        self.listener.bind()
    }

    fn run(self: Box<Self>, intake: ReceiverContext) -> BoxFuture<'static, ()> {
        let listener = self.listener;
        let running = Arc::new(Running(self.service, intake));
        Box::pin(async move {
            let Running(service, intake) = &*running;
            let (served, ()) =
                tokio::join!(listener.serve(running.clone(), intake.stop.clone()), service.background(intake));
            intake.report(served.map_err(|error| error.to_string()));
        })
    }
}

struct Running<S>(S, ReceiverContext);

impl<S: Service> Handler for Running<S> {
    async fn handle(&self, request: &mut Request) -> Response {
        self.0.answer(request, &self.1).await.unwrap_or_else(|refusal| *refusal)
    }
}
