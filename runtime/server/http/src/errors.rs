//! Turns the error of a request into a response: JSON for a program, or a page for a browser.

use std::sync::Arc;

use axum::response::IntoResponse;
use ccrt_network::{HttpError, Response};
use hyper::{Method, StatusCode};
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::policy::RoutePolicy;
use crate::request::RequestContext;
use crate::responses::{page_response, redirect, security_headers};
use crate::state::ServerState;

/// The form of an error response: JSON for a program that calls an API, or a page for a person with a browser.
#[derive(Clone, Copy)]
pub(crate) enum ErrorFormat {
    Json,
    /// An HTML page, or a redirection to the login.
    Page,
}

impl ErrorFormat {
    pub(crate) fn for_policy(policy: RoutePolicy) -> Self {
        if policy == RoutePolicy::WebPage { Self::Page } else { Self::Json }
    }
}

/// Returns the response for `error`, and logs the error if the server is at fault.
pub(crate) async fn error_response(
    state: &Arc<ServerState>,
    request: Arc<RequestContext>,
    error: HttpError,
    format: ErrorFormat,
) -> axum::response::Response {
    if error.status.is_server_error() {
        tracing::warn!("{} {}: {error}", request.method, request.path);
    }

    let mut response = match format {
        ErrorFormat::Json => error.into_response(),
        ErrorFormat::Page => {
            let render = move |state: &ServerState| Ok(error_page(state, &request, &error));
            state.run_blocking(RoutePolicy::WebPage, render).await.into_response()
        }
    };

    // Errors of routing and of policies arise outside the layers that set these headers for handlers.
    for (name, value) in security_headers() {
        response.headers_mut().entry(name).or_insert(value);
    }
    response
}

/// Renders `error` as a page. An unidentified caller who needs a login is sent to the login instead.
fn error_page(state: &ServerState, request: &RequestContext, error: &HttpError) -> Response {
    let is_known = !request.principal.name.is_empty();
    let status = match error.status {
        StatusCode::UNAUTHORIZED if is_known => StatusCode::FORBIDDEN,
        StatusCode::UNAUTHORIZED => return redirect_to_login(request),
        status => status,
    };

    let title = status.canonical_reason().unwrap_or_default();
    let html = if is_known {
        state.render(request, |page| ccrt_web::error_page(Some(page), title, &error.reason))
    } else {
        ccrt_web::error_page(None, title, &error.reason)
    };
    page_response(status, html)
}

/// Returns a redirection to the login, which afterwards leads back to the page that a `GET` has asked for.
fn redirect_to_login(request: &RequestContext) -> Response {
    let target = if request.method == Method::GET {
        let query = Serializer::new(String::new()).extend_pairs(&request.url_parameters).finish();
        format!("{}?{query}", request.path)
    } else {
        "/".into()
    };
    let encoded_target: String = byte_serialize(target.trim_end_matches('?').as_bytes()).collect();
    redirect(&format!("/login?redirect={encoded_target}"))
}
