//! Guards against cross-site request forgery: checks that a request comes from this server's own pages.

use ccrt_jobs::{Result, ServiceError};
use ccrt_network::JSON_CONTENT_TYPE;
use hyper::Method;
use subtle::ConstantTimeEq;

use crate::cookies::{SESSION_COOKIE, derive_from_secret, find_cookie};
use crate::request::RequestContext;

/// Returns the token that the forms of the request's session must send back. Without a session it is empty.
pub(crate) fn csrf_token(request: &RequestContext) -> String {
    match find_cookie(&request.headers, SESSION_COOKIE) {
        Some(secret) => derive_from_secret(secret, "csrf "),
        None => String::new(),
    }
}

/// Refuses a request that a browser says comes from another site. Other clients send no such header, and pass.
pub(crate) fn require_same_site(request: &RequestContext) -> Result<()> {
    let is_same_site = match request.header("sec-fetch-site") {
        "same-origin" | "none" => true,
        "" => has_own_origin_or_none(request),
        _ => false,
    };
    if !is_same_site {
        return Err(ServiceError::Forbidden("This request comes from another site.".into()));
    }
    Ok(())
}

/// Returns true if the header `Origin` is missing, or names the host that the request was sent to.
fn has_own_origin_or_none(request: &RequestContext) -> bool {
    let origin = request.header("origin");
    match origin.split_once("://") {
        Some((_, host)) => host == request.header("host") || host == request.header("x-forwarded-host"),
        None => origin.is_empty(),
    }
}

/// Refuses a change that a cookie authorises, unless it comes from one of this server's pages.
///
/// The proof is JSON's content type, which no other site can send, or the [`csrf_token`], which no other site knows.
pub(crate) fn require_own_page(request: &RequestContext) -> Result<()> {
    if request.method == Method::GET {
        return Ok(());
    }
    require_same_site(request)?;

    let is_json = request.header("content-type").split(';').next() == Some(JSON_CONTENT_TYPE);
    let token = csrf_token(request);
    let has_token = equals_in_constant_time(&request.form_field("csrf"), &token)
        || equals_in_constant_time(request.header("x-csrf-token"), &token);
    if !is_json && !has_token {
        return Err(ServiceError::Forbidden("This form is out of date. Load its page anew.".into()));
    }
    Ok(())
}

fn equals_in_constant_time(offered: &str, expected: &str) -> bool {
    offered.as_bytes().ct_eq(expected.as_bytes()).into()
}
