//! The REST routes for users and their tokens.

use std::collections::BTreeMap;

use ccrt_accounts::{Role, User, UserChange};
use ccrt_jobs::{Result, ServiceError};
use ccrt_network::Response;

use crate::request::RequestContext;
use crate::responses::{json_response, message_response, missing_as_unprocessable, text_response};
use crate::state::ServerState;

/// The fields of a request that changes a user.
const CHANGE_FIELDS: [&str; 4] = ["add-role", "remove-role", "add-project", "remove-project"];

/// Returns the users. With `not-just-user=true`, those whose only role is `user` are left out.
pub(crate) fn list(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let mut users = state.accounts.users(&request.principal)?;
    if request.parse_url_value("not-just-user")?.unwrap_or(false) {
        users.retain(|user| user.roles.iter().any(|&role| role != Role::User));
    }
    json_response(&users)
}

/// Returns the roles that an administrator can give.
pub(crate) fn list_roles(_: &ServerState, request: &RequestContext) -> Result<Response> {
    request.principal.require_admin()?;
    let roles: Vec<_> = Role::ALL.iter().filter(|&&role| role != Role::Anonymous).collect();
    json_response(&roles)
}

/// Adds the user that a form describes, with one role.
pub(crate) fn add(state: &ServerState, request: &RequestContext) -> Result<Response> {
    request.principal.require_admin()?;

    let role = parse_role("role", &request.form_field("role"))?;
    let password = request.form_field("password");
    if password.is_empty() && role != Role::Api {
        return Err(ServiceError::invalid("password", "only the role api can do without"));
    }
    let project = request.form_field("project");
    let has_project = !project.is_empty();
    if has_project != (role == Role::Manager) {
        return Err(ServiceError::invalid("project", "a manager needs one, and nobody else"));
    }

    let user = User {
        username: request.form_field("username"),
        name: request.form_field("name"),
        email: request.form_field("email"),
        roles: [role].into(),
        projects: if has_project { vec![project] } else { Vec::new() },
        ..User::default()
    };
    state.accounts.add_user(&request.principal, &user, &password)?;
    Ok(text_response(format!("User {} successfully created!\n", user.username)))
}

/// Deletes the user in the field `username`.
pub(crate) fn delete(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let username = request.form_field("username");
    state.accounts.delete_user(&request.principal, &username).map_err(missing_as_unprocessable)?;
    Ok(text_response(""))
}

/// Changes the roles or the projects of the user in the path.
pub(crate) fn change(state: &ServerState, request: &RequestContext) -> Result<Response> {
    apply_changes(state, request, request.path_parameter(0))?;
    message_response("success")
}

/// Applies the [`CHANGE_FIELDS`] of a JSON object or a form to a user, in the order of the fields' names.
pub(super) fn apply_changes(state: &ServerState, request: &RequestContext, username: &str) -> Result<()> {
    request.principal.require_admin()?;
    let fields: BTreeMap<String, String> = if request.body.trim_ascii_start().starts_with(b"{") {
        request.json_body()?
    } else {
        CHANGE_FIELDS.map(|field| (field.to_owned(), request.form_field(field))).into()
    };

    let mut changes = Vec::new();
    for (field, value) in fields {
        if !value.is_empty() {
            changes.push(parse_change(&field, value)?);
        }
    }
    if changes.is_empty() {
        return Err(ServiceError::Invalid(format!("give one of {}", CHANGE_FIELDS.join(", "))));
    }

    for change in changes {
        state.accounts.change_user(&request.principal, username, change).map_err(missing_as_unprocessable)?;
    }
    Ok(())
}

fn parse_change(field: &str, value: String) -> Result<UserChange> {
    match field {
        "add-role" => Ok(UserChange::AddRole(parse_role(field, &value)?)),
        "remove-role" => Ok(UserChange::RemoveRole(parse_role(field, &value)?)),
        "add-project" => Ok(UserChange::AddProject(value)),
        "remove-project" => Ok(UserChange::RemoveProject(value)),
        _ => Err(ServiceError::invalid(format_args!("{field:.60}"), "unknown field")),
    }
}

/// Parses the name of a role. An error names `field`.
fn parse_role(field: &str, name: &str) -> Result<Role> {
    name.parse().map_err(|reason| ServiceError::invalid(field, reason))
}

/// Returns a new token as plain text.
pub(crate) fn token(state: &ServerState, request: &RequestContext) -> Result<Response> {
    Ok(text_response(issue_token(state, request)?))
}

/// Issues a token for the caller. An administrator can name another user in the field `username`.
pub(super) fn issue_token(state: &ServerState, request: &RequestContext) -> Result<String> {
    let mut username = request.form_field("username");
    if username.is_empty() {
        username.clone_from(&request.principal.name);
    }
    let user = state.accounts.user(&request.principal, &username)?;

    // A user needs an account's session. Otherwise a token could be traded for one that lasts longer or has more roles.
    if !request.has_account || username != request.principal.name {
        request.principal.require_admin()?;
    }
    let user = user.ok_or_else(|| ServiceError::Missing(format!("username: there is no user {username:.100}")))?;
    state.keys.issue(&user, state.options.tokens.max_age)
}
