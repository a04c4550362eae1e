//! Builds the axum router from the table of routes.
//!
//! A request is checked in this order: its path (404), its method (405), its route's policy (401), its body, and the
//! origin of a change that a cookie authorises (403). Only then does its handler run.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on, on_service};
use ccrt_network::{ContentEncoding, HttpError, TrailingSlashRoutes, other_methods};
use hyper::StatusCode;
use tower_http::set_header::SetResponseHeaderLayer;

use crate::authentication::identify_caller;
use crate::csrf::require_own_page;
use crate::errors::{ErrorFormat, error_response};
use crate::handlers::RouteHandler;
use crate::policy::RoutePolicy;
use crate::request::RequestContext;
use crate::responses::{compress_if_accepted, security_headers, to_http_error};
use crate::routes::{ROUTES, RouteEntry};
use crate::state::ServerState;

/// Returns the router for all of [`ROUTES`]. `store_router` answers those of the embedded store.
pub(crate) fn server_router(state: Arc<ServerState>, store_router: &Router) -> Router {
    let paths: BTreeSet<&str> = ROUTES.iter().map(|route| route.path).collect();
    let mut router = Router::new();
    for path in paths {
        router = router.route_with_optional_slash(path, path_router(path, &state, store_router));
    }
    router.fallback(no_such_route).with_state(state)
}

/// Returns the router for all methods of one path.
fn path_router(path: &str, state: &Arc<ServerState>, store_router: &Router) -> MethodRouter<Arc<ServerState>> {
    let routes: Vec<_> = ROUTES.iter().filter(|route| route.path == path).collect();

    let method_names: Vec<_> = routes.iter().flat_map(|route| route.methods).map(|method| method.name()).collect();
    let wrong_method = HttpError::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {}", method_names.join(", ")));
    let mut methods = other_methods(move |State(state): State<Arc<ServerState>>, request: Parts| async move {
        routing_error(&state, &request, wrong_method).await
    });

    for route in routes {
        for method in route.methods {
            methods = methods.merge(guarded_route(route, method.filter(), state, store_router));
        }
    }

    if path.contains('{') {
        methods = methods.layer(from_fn_with_state(state.clone(), reject_empty_segments));
    }
    methods
}

/// Returns one method of a route, behind the middleware that enforces the route's policy.
fn guarded_route(
    route: &RouteEntry,
    method: MethodFilter,
    state: &Arc<ServerState>,
    store_router: &Router,
) -> MethodRouter<Arc<ServerState>> {
    let policy = route.policy;
    let policy_layer = from_fn_with_state((state.clone(), policy), enforce_policy);

    // The store's responses aren't for browsers, and `/api/write` is a hot path, so they get no further layer.
    let Some(handler) = route.handler else {
        return on_service(method, store_router.clone()).route_layer(policy_layer);
    };

    let [content_policy, no_sniffing, referrer_policy, no_caching] =
        security_headers().map(|(name, value)| SetResponseHeaderLayer::if_not_present(name, value));
    let answer = move |State(state): State<Arc<ServerState>>, request: Request| answer(state, policy, handler, request);
    on(method, answer).route_layer((policy_layer, content_policy, no_sniffing, referrer_policy, no_caching))
}

/// Middleware that passes a request on only if `policy` admits its caller, whom it adds to the request's extensions.
async fn enforce_policy(
    State((state, policy)): State<(Arc<ServerState>, RoutePolicy)>,
    request: Request,
    next: Next,
) -> Response {
    let (mut head, body) = request.into_parts();
    if let Err(error) = admit(&state, policy, &mut head).await {
        let context = RequestContext::new(&head, &state.options);
        return error_response(&state, Arc::new(context), error, ErrorFormat::for_policy(policy)).await;
    }
    next.run(Request::from_parts(head, body)).await
}

/// Identifies the caller and checks their roles. A caller who lacks a role is recorded too, for the error page.
async fn admit(state: &Arc<ServerState>, policy: RoutePolicy, request: &mut Parts) -> Result<(), HttpError> {
    let caller = identify_caller(state, policy, request).await?;
    let verdict = policy.check_roles(&caller.principal);
    request.extensions.insert(caller);
    verdict
}

/// Reads the body of an admitted request within the size and time limits, and runs the route's handler.
async fn answer(state: Arc<ServerState>, policy: RoutePolicy, handler: RouteHandler, request: Request) -> Response {
    let error_format = ErrorFormat::for_policy(policy);
    let (head, body) = request.into_parts();
    let mut context = RequestContext::new(&head, &state.options);

    let mut request = Request::from_parts(head, body);
    match state.body_budget(policy).read_body(&mut request, ContentEncoding::Identity).await {
        Ok(body) => context.body = body,
        Err(error) => return error_response(&state, Arc::new(context), error, error_format).await,
    }

    let context = Arc::new(context);
    match run_handler(&state, policy, handler, context.clone()).await {
        Ok(response) => response.into_response(),
        Err(error) => error_response(&state, context, error, error_format).await,
    }
}

/// Runs `handler` and compresses its response, on a thread that may block.
async fn run_handler(
    state: &Arc<ServerState>,
    policy: RoutePolicy,
    handler: RouteHandler,
    request: Arc<RequestContext>,
) -> Result<ccrt_network::Response, HttpError> {
    if request.has_session {
        require_own_page(&request).map_err(to_http_error)?;
    }
    let work = move |state: &ServerState| {
        let mut response = handler.call(state, &request)?;
        compress_if_accepted(&mut response, request.header("accept-encoding"));
        Ok(response)
    };
    state.run_blocking(policy, work).await
}

/// Middleware that answers 404 to a path with an empty segment, which axum would accept as a `{parameter}`.
async fn reject_empty_segments(State(state): State<Arc<ServerState>>, request: Request, next: Next) -> Response {
    if request.uri().path().contains("//") {
        let (head, _) = request.into_parts();
        return no_such_route(State(state), head).await;
    }
    next.run(request).await
}

async fn no_such_route(State(state): State<Arc<ServerState>>, request: Parts) -> Response {
    routing_error(&state, &request, HttpError::not_found("there is no such route")).await
}

/// Answers a request that has no route, and therefore no policy. The header `Accept` decides the error's format.
async fn routing_error(state: &Arc<ServerState>, request: &Parts, error: HttpError) -> Response {
    let context = RequestContext::new(request, &state.options);
    let format = if context.header("accept").contains("text/html") { ErrorFormat::Page } else { ErrorFormat::Json };
    error_response(state, Arc::new(context), error, format).await
}
