//! Takes a request through the routes and the gate to its handler.

use std::sync::Arc;
use std::time::Duration;

use ccrt_jobs::Service;
use ccrt_network::{Bodies, Encoding, Handler, Request, Response};
use hyper::StatusCode;
use tokio::sync::Semaphore;

use crate::Keys;
use crate::call::{Call, Outcome, Refusal};
use crate::config::Options;
use crate::routes::{self, Action};
use crate::tokens::Verifier;

/// For all but the store's routes. It holds the start of a job on 10,000 nodes, with its script.
const MAX_BODY_BYTES: usize = 32 << 20;
const TIME_FOR_BODY: Duration = Duration::from_secs(30);

/// Handlers block, and so many run at a time.
const THREADS: usize = 16;

pub(crate) struct App {
    pub(crate) service: Arc<Service>,
    pub(crate) options: Options,
    pub(crate) keys: Keys,
    pub(crate) verifier: Verifier,
    store: ccrt_store::Api,
    bodies: Bodies,
    threads: Arc<Semaphore>,
}

/// What the listener serves.
pub(crate) struct Entrance(pub(crate) Arc<App>);

impl Handler for Entrance {
    async fn handle(&self, request: &mut Request) -> Response {
        self.0.answer(request).await.unwrap_or_else(Response::from)
    }
}

impl App {
    pub(crate) fn new(service: Arc<Service>, store: ccrt_store::Api, options: Options, keys: Keys) -> Self {
        let (bodies, threads) = (Bodies::new(MAX_BODY_BYTES, TIME_FOR_BODY), Semaphore::new(THREADS).into());
        Self { service, options, keys, verifier: Verifier::default(), store, bodies, threads }
    }

    async fn answer(self: &Arc<Self>, request: &mut Request) -> Outcome {
        let mut call = Call::of(request);
        let (audience, action) = routes::find(&mut call)?;
        self.admit(&mut call, audience).await?;
        let Action::Run(handler) = action else { return Ok(self.store.handle(request).await) };
        call.body = self
            .bodies
            .read_or_refuse(request, Encoding::Identity)
            .await
            .map_err(|(status, why)| Refusal(status, why))?;
        self.blocking(move |app| {
            let mut response = handler(app, &call).inspect_err(|Refusal(status, reason)| {
                if status.is_server_error() {
                    tracing::warn!("{} {}: {reason}", call.method, call.path);
                }
            })?;
            call.compress(&mut response);
            Ok(response)
        })
        .await
    }

    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let (app, turn) = (self.clone(), self.threads.clone().acquire_owned().await);
        let working = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&app)
        });
        working.await.map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
    }
}
