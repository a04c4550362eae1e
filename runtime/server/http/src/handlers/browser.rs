//! Serves the root path and the pages' static files.

use std::sync::LazyLock;

use ccrt_jobs::{Result, ServiceError, now};
use ccrt_network::{Response, reply_as};
use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, ETAG, HeaderValue};

use crate::request::RequestContext;
use crate::responses::redirect;
use crate::state::ServerState;

/// The entity tag of all static files. They are part of the program, so they can change only with a restart.
static ENTITY_TAG: LazyLock<String> = LazyLock::new(|| format!("W/\"{}\"", now()));

/// Sends the caller to the page that suits their role.
pub(crate) fn redirect_to_start_page(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let target = state.render(request, ccrt_web::pages::start_path)?;
    Ok(redirect(&target))
}

/// Returns a script, a style sheet or an image. A browser asks each time whether its copy is still current.
pub(crate) fn static_file(_: &ServerState, request: &RequestContext) -> Result<Response> {
    let Some((content_type, content)) = ccrt_web::asset(request.path_parameter(0)) else {
        return Err(ServiceError::Missing("there is no such file".into()));
    };

    let mut response = if request.header("if-none-match") == *ENTITY_TAG {
        reply_as(content_type, StatusCode::NOT_MODIFIED, "")
    } else {
        reply_as(content_type, StatusCode::OK, content)
    };
    if let Ok(tag) = ENTITY_TAG.parse() {
        response.headers_mut().insert(ETAG, tag);
    }
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(response)
}
