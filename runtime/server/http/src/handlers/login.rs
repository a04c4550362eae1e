//! The routes that log in and out. Each way to log in ends in a session.

use ccrt_accounts::{LoginSession, Principal, UserSource};
use ccrt_jobs::{Result, ServiceError, now};
use ccrt_network::{HttpError, Response};
use hyper::header::{HeaderValue, RETRY_AFTER};
use hyper::{Method, StatusCode};

use crate::cookies::{SESSION_COOKIE, digest_of_secret, remove_cookie, session_digest, set_cookie};
use crate::csrf::require_same_site;
use crate::login::{FAILURE_WINDOW, LoginError, OIDC_COOKIE, OidcProvider, VerifiedLogin, oidc_login_target};
use crate::request::RequestContext;
use crate::responses::{local_path, page_response, redirect};
use crate::state::ServerState;

/// The longest time for which browsers keep a cookie.
const MAX_COOKIE_SECONDS: i64 = 400 * 86_400;

/// Logs in with a password, a token or a trusted issuer's cookie. Without any of them, shows the login form.
pub(crate) fn log_in(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let outcome = attempt_login(state, request);
    conclude_login(state, request, outcome, &request.form_field("redirect"))
}

/// Sends the browser to the OpenID Connect provider.
pub(crate) fn begin_oidc(state: &ServerState, request: &RequestContext) -> Result<Response> {
    match oidc_provider(state)?.begin_login(request) {
        Ok(response) => Ok(response),
        Err(error) => Ok(login_form(state, request, Some(error.into()))),
    }
}

/// Logs in a browser that comes back from the OpenID Connect provider.
pub(crate) fn finish_oidc(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let provider = oidc_provider(state)?;
    let no_username = "";
    let outcome = state
        .logins
        .limiter
        .attempt(request.client_address, no_username, || provider.finish_login(&state.accounts, request).map(Some));

    let mut response = conclude_login(state, request, outcome, &oidc_login_target(request))?;
    remove_cookie(request, &mut response, OIDC_COOKIE);
    Ok(response)
}

/// Ends the caller's session, and leads to the login form.
pub(crate) fn log_out(state: &ServerState, request: &RequestContext) -> Result<Response> {
    close_session(state, request)?;
    let mut response = redirect("/login");
    remove_cookie(request, &mut response, SESSION_COOKIE);
    Ok(response)
}

fn oidc_provider(state: &ServerState) -> Result<&OidcProvider> {
    state.logins.oidc.as_ref().ok_or_else(|| ServiceError::Missing("OpenID Connect isn't configured.".into()))
}

/// Checks the request's credentials, within the limit on failures. `None` means that the request offers none.
fn attempt_login(state: &ServerState, request: &RequestContext) -> Result<Option<VerifiedLogin>, LoginError> {
    let username = request.form_field("username");
    // A portal on another site may post a token, but no password.
    if !username.is_empty() {
        require_same_site(request)?;
    }

    let offers_password = request.method == Method::POST && !username.is_empty();
    let username = username.trim();
    state.logins.limiter.attempt(request.client_address, username, || {
        if offers_password {
            log_in_with_password(state, username, &request.form_field("password")).map(Some)
        } else {
            state.logins.jwt.log_in(&state.accounts, &state.keys.public, &state.options.tokens, request)
        }
    })
}

/// Checks a password with the LDAP directory if the user comes from there or may be added from there, or else locally.
fn log_in_with_password(state: &ServerState, username: &str, password: &str) -> Result<VerifiedLogin, LoginError> {
    let accounts = &state.accounts;
    let source = accounts.user(&Principal::service(), username)?.map(|user| user.source);
    let is_correct = match &state.logins.ldap {
        Some(directory) if source == Some(UserSource::Ldap) || (source.is_none() && directory.adds_users()) => {
            directory.log_in(accounts, username, password)?
        }
        _ => accounts.verify_password(username, password)?,
    };
    if !is_correct {
        return Err(LoginError::denied("The user name or the password is wrong."));
    }
    Ok(VerifiedLogin { session: LoginSession::Stored(username.into()), valid_until: None })
}

/// After a successful login, opens a session and leads to `target`. Otherwise shows the login form.
///
/// An `outcome` of `Ok(None)` means that the request has offered no credentials.
fn conclude_login(
    state: &ServerState,
    request: &RequestContext,
    outcome: Result<Option<VerifiedLogin>, LoginError>,
    target: &str,
) -> Result<Response> {
    let mut response = match outcome {
        Ok(None) => return Ok(login_form(state, request, None)),
        Ok(Some(login)) => open_session(state, request, &login, target)?,
        Err(error) => {
            let error = HttpError::from(error);
            let address = request.client_address.map(|address| address.to_string()).unwrap_or_default();
            tracing::warn!("a login from {address} has failed: {:?}", error.reason);
            login_form(state, request, Some(error))
        }
    };
    state.logins.jwt.remove_issuer_cookie(request, &mut response);
    Ok(response)
}

/// Returns the page with the login form. After a `failure`, the page has that error's status and shows its reason.
fn login_form(state: &ServerState, request: &RequestContext, failure: Option<HttpError>) -> Response {
    let status = failure.as_ref().map_or(StatusCode::OK, |error| error.status);
    let reason = failure.as_ref().map(|error| error.reason.as_str());
    let target = request.form_field("redirect");
    let html = ccrt_web::pages::login(local_path(&target), reason, state.logins.oidc.is_some());

    let mut response = page_response(status, html);
    if status == StatusCode::TOO_MANY_REQUESTS {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(FAILURE_WINDOW.as_secs()));
    }
    response
}

/// Replaces the request's session by a new one. Returns a redirection to `target` that sets the new session's cookie.
fn open_session(
    state: &ServerState,
    request: &RequestContext,
    login: &VerifiedLogin,
    target: &str,
) -> Result<Response> {
    let secret_bytes = 32;
    let secret = ccrt_auth::random_text(secret_bytes).map_err(ServiceError::unavailable)?;
    let lifetime_seconds = match state.logins.session_max_age.as_secs_f64().ceil() as i64 {
        0 => MAX_COOKIE_SECONDS,
        seconds => seconds.min(MAX_COOKIE_SECONDS),
    };
    let expiry = login.valid_until.unwrap_or(i64::MAX).min(now() + lifetime_seconds);

    close_session(state, request)?;
    state.accounts.open_session(&digest_of_secret(&secret), &login.session, expiry)?;
    let (LoginSession::Stored(name) | LoginSession::Vouched(Principal { name, .. })) = &login.session;
    tracing::info!("{name:?} has logged in");

    let mut response = redirect(target);
    set_cookie(request, &mut response, SESSION_COOKIE, &secret, expiry - now());
    Ok(response)
}

/// Ends the session whose cookie the request has, if it has one.
fn close_session(state: &ServerState, request: &RequestContext) -> Result<()> {
    if let Some(digest) = session_digest(&request.headers) {
        state.accounts.close_session(&digest)?;
    }
    Ok(())
}
