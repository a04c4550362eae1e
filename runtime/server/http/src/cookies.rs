//! Reads and sets cookies, and derives values from the secrets in them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_network::Response;
use hyper::HeaderMap;
use hyper::header::{COOKIE, SET_COOKIE};
use sha2::{Digest, Sha256};

use crate::request::RequestContext;

/// The name of the cookie that holds a session's secret.
pub(crate) const SESSION_COOKIE: &str = "ccrt_session";

/// Returns the first value of the cookie `name` that isn't empty.
pub(crate) fn find_cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    for header in headers.get_all(COOKIE) {
        let Ok(cookies) = std::str::from_utf8(header.as_bytes()) else { continue };
        for cookie in cookies.split(';') {
            if let Some((cookie_name, value)) = cookie.trim().split_once('=')
                && cookie_name == name
                && !value.is_empty()
            {
                return Some(value);
            }
        }
    }
    None
}

/// Sets a cookie that lasts for `seconds`. Scripts can't read it, and it is `Secure` if the client speaks TLS.
pub(crate) fn set_cookie(request: &RequestContext, response: &mut Response, name: &str, value: &str, seconds: i64) {
    let secure = if request.uses_tls { "; Secure" } else { "" };
    let cookie = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
    if let Ok(header) = cookie.parse() {
        response.headers_mut().append(SET_COOKIE, header);
    }
}

/// Makes the browser drop a cookie that [`set_cookie`] has set.
pub(crate) fn remove_cookie(request: &RequestContext, response: &mut Response, name: &str) {
    let lifetime_seconds = 0;
    set_cookie(request, response, name, "", lifetime_seconds);
}

/// Returns the digest by which the database knows the session with this secret.
pub(crate) fn digest_of_secret(secret: &str) -> Vec<u8> {
    Sha256::digest(secret).to_vec()
}

/// Returns the digest of the request's session, or `None` if the request has no session's cookie.
pub(crate) fn session_digest(headers: &HeaderMap) -> Option<Vec<u8>> {
    find_cookie(headers, SESSION_COOKIE).map(digest_of_secret)
}

/// Returns a value for one `purpose` that depends on `secret`, but doesn't reveal it.
pub(crate) fn derive_from_secret(secret: &str, purpose: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest([purpose, secret].concat()))
}
