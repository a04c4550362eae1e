//! A receiver that listens for HTTP.

use std::io;
use std::sync::Arc;

use ccrt_config::{Problem, Table};
use ccrt_network::{Address, Handler, Listener, Place, Request, Response};
use futures_util::future::BoxFuture;

use crate::Source;
use crate::intake::Intake;

/// A receiver that listens, and answers requests with a [`Service`].
pub(crate) struct Listening<S> {
    listener: Listener,
    service: S,
}

/// What one kind of listening receiver does.
pub(crate) trait Service: Send + Sync + 'static {
    /// The error is a reply too.
    fn answer(
        &self,
        request: &mut Request,
        intake: &Intake,
    ) -> impl Future<Output = Result<Response, Box<Response>>> + Send;

    /// Work beside the requests, until the intake says to stop.
    fn background(&self, _intake: &Intake) -> impl Future<Output = ()> + Send {
        async {}
    }
}

impl<S: Service> Listening<S> {
    /// Reads `address`, `port` and the listener's options. An empty host stands for all addresses.
    pub(crate) fn configure(
        options: &mut Table<'_>,
        (host, port): (&str, u16),
        service: S,
    ) -> Result<Box<dyn Source>, Problem> {
        let address = Address::read(options, "address", (Some(host), Some(port)))?;
        Ok(Box::new(Self { listener: Listener::read(options, Place::Tcp(address))?, service }))
    }
}

impl<S: Service> Source for Listening<S> {
    fn open(&mut self) -> io::Result<()> {
        self.listener.bind()
    }

    fn run(self: Box<Self>, intake: Intake) -> BoxFuture<'static, ()> {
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

struct Running<S>(S, Intake);

impl<S: Service> Handler for Running<S> {
    async fn handle(&self, request: &mut Request) -> Response {
        self.0.answer(request, &self.1).await.unwrap_or_else(|refusal| *refusal)
    }
}
