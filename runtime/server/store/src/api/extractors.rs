//! Extracts the parameters and the body from a request to the store's API.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use bytes::Bytes;
use ccrt_network::{ContentEncoding, HttpError};
use hyper::Uri;
use serde::de::DeserializeOwned;

use super::state::StoreApiState;

/// The body of a request whose token has been accepted. Every handler below `/api` must extract it.
///
/// The token is checked first, so that a stranger can't take any of the memory that request bodies share.
pub(super) struct AuthorizedBody(pub(super) Bytes);

impl FromRequest<Arc<StoreApiState>> for AuthorizedBody {
    type Rejection = HttpError;

    async fn from_request(mut request: Request, state: &Arc<StoreApiState>) -> Result<Self, HttpError> {
        state.access.check(request.headers())?;
        let body = state.bodies.read_body(&mut request, ContentEncoding::Identity).await?;
        Ok(Self(body))
    }
}

impl AuthorizedBody {
    /// Parses the body as JSON, which may start with a byte order mark.
    pub(super) fn parse_json<T: DeserializeOwned>(&self) -> Result<T, HttpError> {
        ccrt_config::check_json_values(&self.0, ccrt_config::MAX_REQUEST_VALUES).map_err(HttpError::bad_request)?;
        let json = self.0.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.0);
        serde_json::from_slice(json)
            .map_err(|error| HttpError::bad_request(format!("can't read the request's JSON: {error}")))
    }
}

/// The parameters in a request's URL, which are decoded when they are asked for.
pub(super) struct UrlParameters(Uri);

impl<S: Sync> FromRequestParts<S> for UrlParameters {
    type Rejection = Infallible;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self(request.uri.clone()))
    }
}

impl UrlParameters {
    /// Returns the last value of the parameter `key`. An empty value counts as absent.
    pub(super) fn get(&self, key: &str) -> Option<Cow<'_, str>> {
        let parameters = url::form_urlencoded::parse(self.0.query()?.as_bytes());
        let (_, value) = parameters.filter(|(name, _)| name == key).last()?;
        if value.is_empty() { None } else { Some(value) }
    }

    /// Returns the levels of the parameter `selector`, such as `CLUSTER:HOST`. Without that parameter, the list is
    /// empty.
    pub(super) fn selector(&self) -> Vec<String> {
        let Some(selector) = self.get("selector") else { return Vec::new() };
        // An accelerator's address has colons too. If there are too many for four levels, the third takes them all.
        let levels = if selector.split(':').count() > 4 { 3 } else { 4 };
        selector.splitn(levels, ':').map(String::from).collect()
    }
}
