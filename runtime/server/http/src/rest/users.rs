//! Users, their tokens and their settings.

use std::collections::BTreeMap;

use ccrt_accounts::{Role, User, UserChange};
use ccrt_jobs::{Result, ServiceError};

use super::unprocessable;
use crate::app::App;
use crate::call::{Call, Outcome, json, message, text};

pub(crate) fn list(app: &App, call: &Call) -> Outcome {
    let mut users = app.accounts.users(&call.viewer)?;
    if call.parameter("not-just-user")?.unwrap_or(false) {
        users.retain(|user| user.roles.iter().any(|&role| role != Role::User));
    }
    json(&users)
}

pub(crate) fn roles(_: &App, call: &Call) -> Outcome {
    call.viewer.require_admin()?;
    json(&Role::ALL.iter().filter(|&&role| role != Role::Anonymous).collect::<Vec<_>>())
}

fn role(field: &str, word: &str) -> Result<Role> {
    word.parse().map_err(|reason| ServiceError::invalid(field, reason))
}

/// From a form.
fn create(app: &App, call: &Call) -> Result<String> {
    call.viewer.require_admin()?;
    let [username, password, name, email, project] =
        ["username", "password", "name", "email", "project"].map(|key| call.field(key));
    let roles = [role("role", &call.field("role"))?];
    if password.is_empty() && roles != [Role::Api] {
        return Err(ServiceError::invalid("password", "only the role api can do without"));
    } else if project.is_empty() == (roles == [Role::Manager]) {
        return Err(ServiceError::invalid("project", "a manager needs one, and nobody else"));
    }
    let projects = Some(project).into_iter().filter(|project| !project.is_empty()).collect();
    let user = User { username, name, email, roles: roles.into(), projects, ..User::default() };
    app.accounts.add_user(&call.viewer, &user, &password).map(|()| user.username)
}

pub(crate) fn add(app: &App, call: &Call) -> Outcome {
    text(format!("User {} successfully created!\n", create(app, call)?))
}

pub(crate) fn delete(app: &App, call: &Call) -> Outcome {
    app.accounts.delete_user(&call.viewer, &call.field("username")).map_err(unprocessable)?;
    text("")
}

/// From JSON or a form.
pub(crate) fn apply(app: &App, call: &Call, username: &str) -> Outcome<()> {
    const KEYS: [&str; 4] = ["add-role", "remove-role", "add-project", "remove-project"];
    call.viewer.require_admin()?;
    let fields: BTreeMap<String, String> = match call.body.trim_ascii_start().first() {
        Some(b'{') => call.json()?,
        _ => KEYS.map(|key| (key.to_owned(), call.field(key))).into(),
    };
    let change = |(key, value): (String, String)| match &*key {
        "add-role" => role(&key, &value).map(UserChange::AddRole),
        "remove-role" => role(&key, &value).map(UserChange::RemoveRole),
        "add-project" => Ok(UserChange::AddProject(value)),
        "remove-project" => Ok(UserChange::RemoveProject(value)),
        _ => Err(ServiceError::invalid(format_args!("{key:.60}"), "unknown field")),
    };
    let changes: Vec<_> =
        fields.into_iter().filter(|(_, value)| !value.is_empty()).map(change).collect::<Result<_>>()?;
    if changes.is_empty() {
        return Err(ServiceError::Invalid(format!("give one of {}", KEYS.join(", "))).into());
    }
    let applied = changes.into_iter().try_for_each(|change| app.accounts.change_user(&call.viewer, username, change));
    Ok(applied.map_err(unprocessable)?)
}

pub(crate) fn change(app: &App, call: &Call) -> Outcome {
    apply(app, call, call.argument(0)).and_then(|()| message("success"))
}

/// For the caller, or by an administrator for anyone.
pub(crate) fn issue_token(app: &App, call: &Call) -> Result<String> {
    let username = Some(call.field("username")).filter(|name| !name.is_empty()).unwrap_or(call.viewer.name.clone());
    let user = app.accounts.user(&call.viewer, &username)?;
    // Otherwise a token could be traded for one that lasts longer, or has more roles.
    if !call.has_account || username != call.viewer.name {
        call.viewer.require_admin()?;
    }
    let user = user.ok_or_else(|| ServiceError::Missing(format!("username: there is no user {username:.100}")))?;
    app.keys.issue(&user, app.options.tokens.max_age)
}

pub(crate) fn token(app: &App, call: &Call) -> Outcome {
    text(issue_token(app, call)?)
}

pub(crate) fn configure(app: &App, call: &Call) -> Outcome {
    app.accounts.set_setting(&call.viewer.name, &call.field("key"), &call.field("value"))?;
    text("success")
}
