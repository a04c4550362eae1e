//! The routes of the admin API, each with the permission that it needs.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use ccrt_network::{HttpError, other_methods};
use serde_json::json;

use crate::access::AdminPermission::{self, ChangeModules, CheckHealth, ReadMetrics, ReadStatus, TapMessages};
use crate::handlers::{self, MODULE_PATH_PREFIX, ModuleNameInPath, json_response};
use crate::state::AdminState;

/// Returns the router of the admin API. A path must be exact, and a wrong method gets a 404 as a wrong path does.
pub(crate) fn admin_router(state: Arc<AdminState>) -> Router {
    let routes = [
        ("/health", CheckHealth, get(handlers::health)),
        ("/metrics", ReadMetrics, get(handlers::metrics)),
        ("/v1/status", ReadStatus, get(handlers::status)),
        ("/v1/alerts", ReadStatus, get(handlers::list_alerts)),
        ("/v1/modules", ReadStatus, get(handlers::list_modules)),
        ("/v1/tap", TapMessages, post(handlers::tap)),
        ("/v1/modules/{name}", ChangeModules, put(handlers::upload).delete(handlers::remove_uploads)),
        ("/v1/modules/{name}/promote", ChangeModules, post(handlers::promote)),
        ("/v1/modules/{name}/rollback", ChangeModules, post(handlers::roll_back)),
        ("/v1/modules/{name}/shadow", ChangeModules, delete(handlers::remove_shadow)),
    ];

    let mut router = Router::new();
    for (path, permission, methods) in routes {
        let methods = methods.route_layer(from_fn_with_state((state.clone(), permission), require_permission));
        router = router.route(path, other_methods(no_such_route).merge(methods));
    }
    router.fallback(no_such_route).layer(map_response(rewrite_error)).with_state(state)
}

/// Middleware that passes a request on only if its client has `permission`, and adds the client to its extensions.
async fn require_permission(
    State((state, permission)): State<(Arc<AdminState>, AdminPermission)>,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    let (mut head, body) = request.into_parts();
    let caller = state.access.authorize(&head, permission)?;
    head.extensions.insert(caller);
    Ok(next.run(Request::from_parts(head, body)).await)
}

/// Answers 404. Below a module's path, the client's permission and the module's name are checked first.
async fn no_such_route(State(state): State<Arc<AdminState>>, request: Parts) -> Result<Response, HttpError> {
    if request.uri.path().starts_with(MODULE_PATH_PREFIX) {
        state.access.authorize(&request, ChangeModules)?;
        ModuleNameInPath::parse(request.uri.path())?;
    }
    Err(HttpError::not_found("there is no such route"))
}

/// Middleware that gives the response for an [`HttpError`] this API's form, `{"error": REASON}`.
async fn rewrite_error(response: Response) -> Response {
    match response.extensions().get::<HttpError>() {
        Some(error) => json_response(error.status, &json!({"error": error.reason})).into_response(),
        None => response,
    }
}
