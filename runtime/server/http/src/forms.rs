//! What the pages' forms do. Most then lead back to their page.

use ccrt_accounts::UserChange;
use ccrt_jobs::{JobTag, ServiceError};
use hyper::StatusCode;

use crate::app::App;
use crate::browser::{page, redirect};
use crate::call::{Call, Outcome};
use crate::rest::{site, users};

fn back(call: &Call) -> Outcome {
    Ok(redirect(&call.field("redirect")))
}

pub(crate) fn tag(app: &App, call: &Call) -> Outcome {
    let database = &app.service.database;
    let job = call.number("id")?;
    match call.field("remove").parse() {
        Ok(id) => database.remove_tags(&call.viewer, job, &database.tags_by_id(&call.viewer, &[id])?)?,
        Err(_) => {
            let [kind, name, scope] = ["type", "name", "scope"].map(|key| call.field(key).trim().to_owned());
            database.add_tags(&call.viewer, job, &[JobTag { id: 0, kind, name, scope }])?;
        }
    }
    back(call)
}

pub(crate) fn add_user(app: &App, call: &Call) -> Outcome {
    users::add(app, call).and_then(|_| back(call))
}

pub(crate) fn edit_user(app: &App, call: &Call) -> Outcome {
    users::apply(app, call, &call.field("username")).and_then(|()| back(call))
}

pub(crate) fn remove_user(app: &App, call: &Call) -> Outcome {
    users::delete(app, call).and_then(|_| back(call))
}

pub(crate) fn announce(app: &App, call: &Call) -> Outcome {
    site::set_notice(app, call).and_then(|_| back(call))
}

pub(crate) fn token(app: &App, call: &Call) -> Outcome {
    let token = users::issue_token(app, call)?;
    let lifetime = app.options.tokens.max_age.map(|age| age.as_secs() as i64);
    Ok(page(StatusCode::OK, app.visit(call, |visit| ccrt_web::pages::token(visit, &token, lifetime))))
}

pub(crate) fn change_password(app: &App, call: &Call) -> Outcome {
    let name = &call.viewer.name;
    if !call.has_account {
        return Err(
            ServiceError::Forbidden("only someone who has logged in with a password can change it".into()).into()
        );
    }
    app.logins.confirm_password(&app.accounts, call)?;
    app.accounts.change_user(&call.viewer, name, UserChange::Password(call.field("password")))?;
    Ok(redirect("/login"))
}
