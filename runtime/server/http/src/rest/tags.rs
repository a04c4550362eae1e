//! Tags.

use ccrt_jobs::JobTag;

use crate::app::App;
use crate::call::{Call, Outcome, json, text};

pub(crate) fn add(app: &App, call: &Call) -> Outcome {
    let id = call.number("id")?;
    app.service.database.add_tags(&call.viewer, id, &call.json::<Vec<JobTag>>()?)?;
    json(&app.service.job(&call.viewer, id)?)
}

pub(crate) fn remove(app: &App, call: &Call) -> Outcome {
    let id = call.number("id")?;
    app.service.database.remove_tags(&call.viewer, id, &call.json::<Vec<JobTag>>()?)?;
    json(&app.service.job(&call.viewer, id)?)
}

pub(crate) fn delete(app: &App, call: &Call) -> Outcome {
    let tags: Vec<JobTag> = call.json()?;
    let deleted = app.service.database.delete_tags(&call.viewer, &tags)?;
    text(format!("Deleted {deleted} of {} tags\n", tags.len()))
}
