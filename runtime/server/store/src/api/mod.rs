//! The store's HTTP API, which has the routes of cc-metric-store, the ClusterCockpit program that it replaces.

mod access;
mod dump;
mod extractors;
mod handlers;
mod state;

use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, any};
use ccrt_network::{
    BodyBudget, HTML_CONTENT_TYPE, HttpError, JSON_CONTENT_TYPE, Response, TrailingSlashRoutes, other_methods, reply_as,
};
use hyper::StatusCode;
use hyper::header::ALLOW;

pub use self::access::{RawStoreAccessConfig, StoreAccess};
use self::state::StoreApiState;
use crate::MetricStore;

/// Returns the routes for `store`.
///
/// With `has_manual`, the API also serves its OpenAPI document and a page for it below `/swagger/`, to anyone.
pub fn api_router(store: Arc<MetricStore>, access: StoreAccess, bodies: BodyBudget, has_manual: bool) -> Router {
    // There are no layers, since `/api/write` is a hot path. The extractor `AuthorizedBody` checks the token.
    let mut router = Router::new()
        .route_with_optional_slash("/api/write", post_only(handlers::write))
        .route_with_optional_slash("/api/free", post_only(handlers::free))
        .route_with_optional_slash("/api/query", get_or_post(handlers::query))
        .route_with_optional_slash("/api/debug", get_or_post(handlers::debug))
        .route_with_optional_slash("/api/healthcheck", get_or_post(handlers::health_check))
        .route_with_optional_slash("/api/status", get_or_post(handlers::status))
        .fallback(no_such_route);
    if has_manual {
        router = router
            .route_with_optional_slash("/swagger", any(manual_page))
            .route_with_optional_slash("/swagger/index.html", any(manual_page))
            .route_with_optional_slash("/swagger/doc.json", any(openapi_document));
    }
    router.with_state(Arc::new(StoreApiState::new(store, access, bodies)))
}

/// Routes the method of a request that changes the store.
fn post_only<T: 'static>(handler: impl Handler<T, Arc<StoreApiState>>) -> MethodRouter<Arc<StoreApiState>> {
    other_methods(|| async { method_not_allowed("POST") }).post(handler)
}

/// Routes the methods of a request that only reads. Either method may have a body.
fn get_or_post<T: 'static>(handler: impl Handler<T, Arc<StoreApiState>>) -> MethodRouter<Arc<StoreApiState>> {
    other_methods(|| async { method_not_allowed("GET, POST") }).get(handler.clone()).post(handler)
}

fn method_not_allowed(allowed_methods: &'static str) -> axum::response::Response {
    let error = HttpError::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {allowed_methods}"));
    ([(ALLOW, allowed_methods)], error).into_response()
}

async fn no_such_route() -> HttpError {
    HttpError::not_found("the routes are below /api/")
}

async fn manual_page() -> Response {
    reply_as(HTML_CONTENT_TYPE, StatusCode::OK, include_str!("manual.html"))
}

async fn openapi_document() -> Response {
    reply_as(JSON_CONTENT_TYPE, StatusCode::OK, include_str!("openapi.json"))
}
