//! The state that all requests to the server share.

use std::sync::Arc;
use std::time::Duration;

use ccrt_accounts::Accounts;
use ccrt_auth::TokenVerifier;
use ccrt_graphql::GraphQlApi;
use ccrt_jobs::JobService;
use ccrt_network::{BodyBudget, HttpError};
use ccrt_web::PageContext;
use tokio::sync::Semaphore;

use crate::csrf::csrf_token;
use crate::login::LoginMethods;
use crate::options::RouteOptions;
use crate::policy::RoutePolicy;
use crate::request::RequestContext;
use crate::tokens::{ServerKeys, UserClaims};

/// The time within which a request's body must arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// The services, settings and limits that the routes use.
///
/// Each class of callers has its own limits, so that neither a flood of logins nor slow pages can delay a job's start.
pub(crate) struct ServerState {
    pub(crate) service: Arc<JobService>,
    pub(crate) accounts: Accounts,
    pub(crate) options: RouteOptions,
    pub(crate) logins: LoginMethods,
    pub(crate) keys: ServerKeys,
    pub(crate) token_verifier: TokenVerifier<UserClaims>,
    pub(crate) graphql: GraphQlApi,
    /// The limits for logins and static files.
    public_limits: RequestLimits,
    /// The limits for the pages, GraphQL and the users' API.
    user_limits: RequestLimits,
    /// The limits for the operators' API and the nodes' reports.
    operator_limits: RequestLimits,
}

/// The limits on body memory and on handler threads for one class of callers, such as users or operators.
///
/// They keep one class's requests from using up what the others need.
struct RequestLimits {
    bodies: BodyBudget,
    /// One permit for each handler that may run at the same time.
    threads: Arc<Semaphore>,
}

impl RequestLimits {
    fn new(max_body_bytes: usize, threads: usize) -> Self {
        Self { bodies: BodyBudget::new(max_body_bytes, BODY_TIMEOUT), threads: Arc::new(Semaphore::new(threads)) }
    }
}

impl ServerState {
    pub(crate) fn new(
        service: Arc<JobService>,
        accounts: Accounts,
        options: RouteOptions,
        logins: LoginMethods,
        keys: ServerKeys,
    ) -> Self {
        let public_threads = 8;
        let user_threads = 16;
        let operator_threads = 16;
        Self {
            service,
            accounts,
            options,
            logins,
            token_verifier: TokenVerifier::new(keys.public),
            keys,
            graphql: GraphQlApi::default(),
            public_limits: RequestLimits::new(64 << 10, public_threads),
            user_limits: RequestLimits::new(1 << 20, user_threads),
            // The start of a job on 10,000 nodes fits, with its script.
            operator_limits: RequestLimits::new(32 << 20, operator_threads),
        }
    }

    fn limits(&self, policy: RoutePolicy) -> &RequestLimits {
        match policy {
            RoutePolicy::Public => &self.public_limits,
            RoutePolicy::UserApi | RoutePolicy::Authenticated | RoutePolicy::WebPage => &self.user_limits,
            RoutePolicy::OperatorApi | RoutePolicy::NodeReports | RoutePolicy::MetricWrites => &self.operator_limits,
        }
    }

    /// Returns the memory and time limits for request bodies on routes with `policy`.
    pub(crate) fn body_budget(&self, policy: RoutePolicy) -> &BodyBudget {
        &self.limits(policy).bodies
    }

    /// Runs `work` on a thread that may block, as soon as the limit for routes with `policy` allows it.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        policy: RoutePolicy,
        work: impl FnOnce(&Self) -> Result<T, HttpError> + Send + 'static,
    ) -> Result<T, HttpError> {
        let state = self.clone();
        let permit = self.limits(policy).threads.clone().acquire_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work(&state)
        });
        task.await.map_err(HttpError::internal)?
    }

    /// Calls `render`, a function of `ccrt_web`, with what it needs to know of the server and of `request`.
    pub(crate) fn render<T>(&self, request: &RequestContext, render: impl FnOnce(&PageContext<'_>) -> T) -> T {
        render(&PageContext {
            accounts: &self.accounts,
            service: &self.service,
            options: &self.options.pages,
            principal: &request.principal,
            csrf_token: &csrf_token(request),
            path: &request.path,
            path_parameters: &request.path_parameters,
            url_parameters: &request.url_parameters,
        })
    }
}
