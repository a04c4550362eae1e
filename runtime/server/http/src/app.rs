//! Takes a request through the routes and the gate to its handler.

use std::sync::Arc;
use std::time::Duration;

use ccrt_accounts::Accounts;
use ccrt_jobs::JobService;
use ccrt_network::{BodyBudget, ContentEncoding, Handler, Request, Response, reply_as};
use hyper::StatusCode;
use tokio::sync::Semaphore;

use crate::call::{Call, JSON, Outcome, Refusal, json};
use crate::config::Options;
use crate::login::{Logins, session};
use crate::routes::{self, Action};
use crate::tokens::Verifier;
use crate::{RoutePolicy, ServerKeys, browser};

const TIME_FOR_BODY: Duration = Duration::from_secs(30);

pub(crate) struct App {
    pub(crate) service: Arc<JobService>,
    pub(crate) accounts: Accounts,
    pub(crate) options: Options,
    pub(crate) logins: Logins,
    pub(crate) keys: ServerKeys,
    pub(crate) verifier: Verifier,
    store: ccrt_store::StoreApi,
    graphql: ccrt_graphql::GraphQlApi,
    /// Neither a flood of logins nor slow pages can hold up the start of a job.
    strangers: Lane,
    members: Lane,
    operators: Lane,
}

/// The limits of one kind of caller.
struct Lane {
    bodies: BodyBudget,
    /// Handlers block, and so many run at a time.
    threads: Arc<Semaphore>,
}

impl Lane {
    fn new(max_body_bytes: usize, threads: usize) -> Self {
        Self { bodies: BodyBudget::new(max_body_bytes, TIME_FOR_BODY), threads: Semaphore::new(threads).into() }
    }
}

/// What the listener serves.
pub(crate) struct Entrance(pub(crate) Arc<App>);

impl Handler for Entrance {
    async fn handle(&self, request: &mut Request) -> Response {
        let app = &self.0;
        let mut call = Call::of(request, &self.0.options.proxies);
        let route = routes::find(&mut call);
        let is_for_a_browser = route
            .as_ref()
            .map_or(call.header("accept").contains("text/html"), |route| route.0 == RoutePolicy::Browsers);
        let outcome = match route {
            Ok((audience, None)) => match app.admit(&mut call, audience).await {
                Ok(()) => return app.store.handle(request).await,
                Err(refusal) => Err(refusal),
            },
            Ok((audience, Some(action))) => app.answer(request, &mut call, audience, action).await,
            Err(refusal) => Err(refusal),
        };
        if let Err(Refusal(status, reason)) = &outcome
            && status.is_server_error()
        {
            tracing::warn!("{} {}: {reason}", call.method, call.path);
        }
        let outcome = match outcome {
            Err(refusal) if is_for_a_browser => {
                app.blocking(RoutePolicy::Browsers, move |app| Ok(app.explain(&call, refusal))).await
            }
            outcome => outcome,
        };
        let mut response = outcome.unwrap_or_else(Response::from);
        browser::guard(&mut response);
        response
    }
}

impl App {
    pub(crate) fn new(
        service: Arc<JobService>,
        accounts: Accounts,
        store: ccrt_store::StoreApi,
        options: Options,
        logins: Logins,
        keys: ServerKeys,
    ) -> Self {
        // The start of a job on 10,000 nodes fits, with its script.
        let strangers = Lane::new(64 << 10, 8);
        let members = Lane::new(1 << 20, 16);
        let operators = Lane::new(32 << 20, 16);
        let (verifier, graphql) = Default::default();
        Self { service, accounts, options, logins, keys, verifier, store, graphql, strangers, members, operators }
    }

    fn lane(&self, audience: RoutePolicy) -> &Lane {
        match audience {
            RoutePolicy::Anyone => &self.strangers,
            RoutePolicy::Scripts | RoutePolicy::Members | RoutePolicy::Browsers => &self.members,
            RoutePolicy::Operators | RoutePolicy::Reporters | RoutePolicy::Writers => &self.operators,
        }
    }

    async fn answer(
        self: &Arc<Self>,
        request: &mut Request,
        call: &mut Call,
        audience: RoutePolicy,
        action: Action,
    ) -> Outcome {
        self.admit(call, audience).await?;
        let body = self.lane(audience).bodies.read_or_refuse(request, ContentEncoding::Identity).await;
        let call = Call { body: body.map_err(|(status, why)| Refusal(status, why))?, ..call.clone() };
        if call.has_session {
            session::require_own_page(&call)?;
        }
        self.blocking(audience, move |app| {
            let mut response = match action {
                Action::Run(handler) => handler(app, &call)?,
                Action::Page(render) => browser::page(StatusCode::OK, app.visit(&call, render)?),
                Action::Plots(render) => reply_as(JSON, StatusCode::OK, app.visit(&call, render)?),
                Action::GraphQl => json(&app.graphql.execute(
                    app.service.clone(),
                    app.accounts.clone(),
                    call.viewer.clone(),
                    &call.body,
                )?)?,
            };
            call.compress(&mut response);
            Ok(response)
        })
        .await
    }

    pub(crate) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        audience: RoutePolicy,
        work: impl FnOnce(&Self) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let app = self.clone();
        let turn = self.lane(audience).threads.clone().acquire_owned().await;
        let working = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&app)
        });
        working.await.map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
    }
}
