//! Handles the forms of the web pages. Most of them then lead back to their page.

use ccrt_accounts::UserChange;
use ccrt_jobs::{JobTag, Result, ServiceError};
use ccrt_network::Response;
use hyper::StatusCode;

use super::{settings, users};
use crate::login::LoginError;
use crate::request::RequestContext;
use crate::responses::{page_response, redirect};
use crate::state::ServerState;

/// Returns a redirection to the page that the form's field `redirect` names.
fn redirect_back(request: &RequestContext) -> Response {
    redirect(&request.form_field("redirect"))
}

/// Removes from a job the tag whose id is in the field `remove`. Without an id, adds the tag that the form describes.
pub(crate) fn change_tags(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let database = &state.service.database;
    let job_id = request.path_number("id")?;

    if let Ok(tag_id) = request.form_field("remove").parse() {
        let tags = database.tags_by_id(&request.principal, &[tag_id])?;
        database.remove_tags(&request.principal, job_id, &tags)?;
    } else {
        let tag = JobTag {
            id: 0,
            kind: request.form_field("type").trim().to_owned(),
            name: request.form_field("name").trim().to_owned(),
            scope: request.form_field("scope").trim().to_owned(),
        };
        database.add_tags(&request.principal, job_id, &[tag])?;
    }
    Ok(redirect_back(request))
}

pub(crate) fn add_user(state: &ServerState, request: &RequestContext) -> Result<Response> {
    users::add(state, request)?;
    Ok(redirect_back(request))
}

/// Changes the roles or the projects of the user in the field `username`.
pub(crate) fn change_user(state: &ServerState, request: &RequestContext) -> Result<Response> {
    users::apply_changes(state, request, &request.form_field("username"))?;
    Ok(redirect_back(request))
}

pub(crate) fn delete_user(state: &ServerState, request: &RequestContext) -> Result<Response> {
    users::delete(state, request)?;
    Ok(redirect_back(request))
}

pub(crate) fn set_notice(state: &ServerState, request: &RequestContext) -> Result<Response> {
    settings::set_notice(state, request)?;
    Ok(redirect_back(request))
}

/// Issues a token, and returns a page that shows it.
pub(crate) fn show_new_token(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let token = users::issue_token(state, request)?;
    let lifetime_seconds = state.options.tokens.max_age.map(|age| age.as_secs() as i64);
    let html = state.render(request, |page| ccrt_web::pages::token(page, &token, lifetime_seconds));
    Ok(page_response(StatusCode::OK, html))
}

/// Changes the caller's own password if the field `current` has the old one, and then leads to the login.
pub(crate) fn change_password(state: &ServerState, request: &RequestContext) -> Result<Response, LoginError> {
    if !request.has_account {
        let reason = "only someone who has logged in with a password can change it";
        return Err(ServiceError::Forbidden(reason.into()).into());
    }

    // A wrong password counts as a failed login, so that a stolen session can't be used to guess it.
    let username = &request.principal.name;
    state.logins.limiter.attempt(request.client_address, username, || {
        if !state.accounts.verify_password(username, &request.form_field("current"))? {
            return Err(LoginError::denied("The current password is wrong."));
        }
        Ok(())
    })?;

    state.accounts.change_user(&request.principal, username, UserChange::Password(request.form_field("password")))?;
    Ok(redirect("/login"))
}
