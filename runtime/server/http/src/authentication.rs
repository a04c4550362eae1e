//! Finds out who has sent a request, from its token or its session's cookie.
//!
//! A *principal* is the user or program on whose behalf the server acts. A *stranger* is a caller who isn't identified.

use std::sync::Arc;

use axum::http::request::Parts;
use ccrt_accounts::{Principal, Role};
use ccrt_auth::{AuthError, bearer_token};
use ccrt_network::{AUTH_TOKEN_HEADER, HttpError};
use hyper::HeaderMap;

use crate::cookies::session_digest;
use crate::options::RouteOptions;
use crate::policy::RoutePolicy;
use crate::request::{RequestCaller, client_address, header_text};
use crate::responses::to_http_error;
use crate::state::ServerState;

/// Returns the caller of a route with `policy`, or a 401. The caller's roles aren't checked here.
///
/// A token takes precedence over a session. On a public route, every caller is a stranger.
pub(crate) async fn identify_caller(
    state: &Arc<ServerState>,
    policy: RoutePolicy,
    request: &Parts,
) -> Result<RequestCaller, HttpError> {
    if policy == RoutePolicy::Public {
        return Ok(RequestCaller::default());
    }
    if policy == RoutePolicy::OperatorApi && !comes_from_allowed_network(request, &state.options) {
        return Err(HttpError::unauthorized("your address isn't in \"api-allowed-ips\""));
    }

    if let Some(token) = offered_token(&request.headers) {
        let principal = principal_of_token(state, policy, token).await?;
        return Ok(RequestCaller { principal, has_session: false, has_account: false });
    }
    if policy.accepts_sessions()
        && let Some(digest) = session_digest(&request.headers)
    {
        return caller_of_session(state, policy, digest).await;
    }
    Err(HttpError::unauthorized("send a JWT as \"Authorization: Bearer TOKEN\""))
}

fn comes_from_allowed_network(request: &Parts, options: &RouteOptions) -> bool {
    let Some(networks) = &options.allowed_networks else { return true };
    let Some(address) = client_address(request, &options.trusted_proxies) else { return false };
    networks.iter().any(|network| network.contains(&address))
}

/// Returns the token in `X-Auth-Token`, or else the one in `Authorization`.
fn offered_token(headers: &HeaderMap) -> Option<&str> {
    for name in [AUTH_TOKEN_HEADER, "authorization"] {
        let value = header_text(headers, name);
        // A proxy's basic authentication uses `Authorization` too.
        if !value.is_empty() && !value.starts_with("Basic ") {
            return Some(bearer_token(value));
        }
    }
    None
}

/// Checks `token`, and returns its user. The database is asked only where the token's own claims aren't enough.
async fn principal_of_token(
    state: &Arc<ServerState>,
    policy: RoutePolicy,
    token: &str,
) -> Result<Principal, HttpError> {
    let rules = &state.options.tokens;
    let claims = state.token_verifier.verify(token).map_err(HttpError::unauthorized)?;
    if claims.sub.is_empty() {
        return Err(HttpError::unauthorized(AuthError::MalformedToken));
    }
    // The configuration key `max-age` doesn't apply to metric writes, where a refused token would lose samples.
    let max_age = if policy == RoutePolicy::MetricWrites { None } else { rules.max_age };
    if claims.has_expired(max_age) {
        return Err(HttpError::unauthorized(AuthError::Expired));
    }

    let principal = Principal::from(claims.user());
    if rules.validates_user || principal.has_any(&[Role::Manager]) {
        return state.run_blocking(policy, move |state| apply_stored_user(state, principal)).await;
    }
    Ok(principal)
}

/// Replaces a token's principal by the user in the database if the configuration key `validate-user` is true. Otherwise
/// adds that user's projects.
fn apply_stored_user(state: &ServerState, mut principal: Principal) -> Result<Principal, HttpError> {
    let stored_user = state.accounts.user(&principal, &principal.name).map_err(to_http_error)?;
    if state.options.tokens.validates_user {
        return stored_user.map(Principal::from).ok_or_else(|| HttpError::unauthorized("the token's user is unknown"));
    }

    if let Some(user) = stored_user {
        principal.projects.extend(user.projects);
    }
    Ok(principal)
}

/// Returns the owner of the session that the database knows by `digest`.
async fn caller_of_session(
    state: &Arc<ServerState>,
    policy: RoutePolicy,
    digest: Vec<u8>,
) -> Result<RequestCaller, HttpError> {
    let find_owner = move |state: &ServerState| state.accounts.session(&digest).map_err(to_http_error);
    let Some(owner) = state.run_blocking(policy, find_owner).await? else {
        return Err(HttpError::unauthorized("the session has ended; log in anew"));
    };
    Ok(RequestCaller { principal: owner.principal, has_session: true, has_account: owner.has_account })
}
