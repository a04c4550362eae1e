//! The cookie of a session, and the proof that a request comes from our own pages.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ccrt_accounts::LoginSession;
use ccrt_jobs::{ServiceError, now};
use ccrt_network::Response;
use hyper::header::{COOKIE as COOKIES, SET_COOKIE};
use hyper::{Method, StatusCode};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Entry;
use crate::app::App;
use crate::browser::redirect;
use crate::call::{Call, JSON, Outcome, Refusal};

const COOKIE: &str = "ccrt_session";

/// Browsers keep no cookie longer.
const LONGEST: i64 = 400 * 86_400;

pub(super) fn cookie<'a>(call: &'a Call, name: &str) -> Option<&'a str> {
    let all = call.headers.get_all(COOKIES).iter().filter_map(|header| std::str::from_utf8(header.as_bytes()).ok());
    let mut pairs = all.flat_map(|header| header.split(';')).filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|pair| pair.0 == name && !pair.1.is_empty()).map(|pair| pair.1)
}

/// Whether the browser speaks TLS, to us or to a proxy.
pub(super) fn is_secure(app: &App, call: &Call) -> bool {
    app.options.is_secure || call.header("x-forwarded-proto") == "https"
}

pub(super) fn set_cookie(app: &App, call: &Call, response: &mut Response, name: &str, value: &str, seconds: i64) {
    let secure = if is_secure(app, call) { "; Secure" } else { "" };
    let header = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}").parse();
    if let Ok(header) = header {
        response.headers_mut().append(SET_COOKIE, header);
    }
}

/// A value for one purpose, which doesn't reveal the secret.
pub(super) fn derive(secret: &str, purpose: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest([purpose, secret].concat()))
}

/// What the database knows the caller's session by.
pub(crate) fn digest(call: &Call) -> Option<Vec<u8>> {
    cookie(call, COOKIE).map(|secret| Sha256::digest(secret).to_vec())
}

pub(crate) fn csrf_token(call: &Call) -> String {
    cookie(call, COOKIE).map(|secret| derive(secret, "csrf ")).unwrap_or_default()
}

pub(super) fn open(app: &App, call: &Call, entry: &Entry, mut response: Response) -> Outcome {
    let secret = ccrt_auth::random_text(32).map_err(ServiceError::unavailable)?;
    let age =
        Some(app.logins.max_age.as_secs_f64().ceil() as i64).filter(|&age| age > 0).unwrap_or(LONGEST).min(LONGEST);
    let expires = entry.ends.unwrap_or(i64::MAX).min(now() + age);
    digest(call).map(|earlier| app.accounts.close_session(&earlier)).transpose()?;
    app.accounts.open_session(&Sha256::digest(&secret), &entry.session, expires)?;
    let (LoginSession::Stored(name) | LoginSession::Vouched(ccrt_accounts::Principal { name, .. })) = &entry.session;
    tracing::info!("{name:?} has logged in");
    set_cookie(app, call, &mut response, COOKIE, &secret, expires - now());
    Ok(response)
}

pub(crate) fn log_out(app: &App, call: &Call) -> Outcome {
    digest(call).map(|digest| app.accounts.close_session(&digest)).transpose()?;
    let mut response = redirect("/login");
    set_cookie(app, call, &mut response, COOKIE, "", 0);
    Ok(response)
}

/// Browsers say where a request comes from. Programs say nothing, and pass.
pub(super) fn require_same_site(call: &Call) -> Outcome<()> {
    let is_ours = match (call.header("sec-fetch-site"), call.header("origin")) {
        ("same-origin" | "none", _) | ("", "") => true,
        ("", origin) => origin
            .split_once("://")
            .is_some_and(|(_, host)| [call.header("host"), call.header("x-forwarded-host")].contains(&host)),
        _ => false,
    };
    is_ours.then_some(()).ok_or_else(|| Refusal(StatusCode::FORBIDDEN, "This request comes from another site.".into()))
}

/// For a change that a cookie authorises. No other site can send JSON's content type, or know the token.
pub(crate) fn require_own_page(call: &Call) -> Outcome<()> {
    if call.method == Method::GET {
        return Ok(());
    }
    require_same_site(call)?;
    let token = csrf_token(call);
    let is_json = call.header("content-type").split(';').next() == Some(JSON);
    let has_token = [&*call.field("csrf"), call.header("x-csrf-token")]
        .iter()
        .any(|offered| offered.as_bytes().ct_eq(token.as_bytes()).into());
    (is_json || has_token)
        .then_some(())
        .ok_or_else(|| Refusal(StatusCode::FORBIDDEN, "This form is out of date. Load its page anew.".into()))
}
