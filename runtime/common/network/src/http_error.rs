//! The error of a request, which the job server, the store and the admin API share.

use axum::response::IntoResponse;
use hyper::StatusCode;
use hyper::header::{HeaderValue, WWW_AUTHENTICATE};
use serde_json::json;

use crate::reply::{JSON_CONTENT_TYPE, reply_as};

/// The status and the reason with which a request is refused or has failed.
///
/// As a response it has ClusterCockpit's form, `{"status": "Not Found", "error": REASON}`. That response carries the
/// error among its extensions, so that the middleware of an API with another form can write the error anew.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct HttpError {
    /// The status of the response.
    pub status: StatusCode,
    /// The explanation for the client.
    pub reason: String,
}

impl HttpError {
    /// Returns an error with any status.
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string() }
    }

    /// Returns an error with the status 400.
    pub fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    /// Returns an error with the status 401.
    pub fn unauthorized(reason: impl ToString) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, reason)
    }

    /// Returns an error with the status 404.
    pub fn not_found(reason: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    /// Returns an error with the status 500.
    pub fn internal(reason: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, reason)
    }

    /// Returns an error with the status 503.
    pub fn unavailable(reason: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason)
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> axum::response::Response {
        let body = json!({"status": self.status.canonical_reason(), "error": self.reason});
        let mut response = reply_as(JSON_CONTENT_TYPE, self.status, format!("{body}\n"));
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response.extensions_mut().insert(self);
        response.into_response()
    }
}
