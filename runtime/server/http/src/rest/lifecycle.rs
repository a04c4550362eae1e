//! Starts, stops, edits and deletions of jobs.

use std::collections::BTreeMap;

use ccrt_jobs::{
    Job, JobCondition, JobFilter, JobKey, NumberField, Result, ServiceError, Spared, json::from_value,
    json::parse_value,
};
use hyper::StatusCode;
use serde_json::{Value, json};

use super::unprocessable;
use crate::app::App;
use crate::call::{Call, Outcome, json, message};

pub(crate) fn start(app: &App, call: &Call) -> Outcome {
    let id = app.service.start(&call.viewer, Job::from_request(parse_value(&call.body)?)?)?;
    let mut response = json(&json!({"msg": "success", "id": id}))?;
    *response.status_mut() = StatusCode::CREATED;
    Ok(response)
}

fn id_in_path(call: &Call) -> Outcome<Option<i64>> {
    call.arguments.first().map(|_| call.number("id")).transpose()
}

pub(crate) fn stop(app: &App, call: &Call) -> Outcome {
    json(&app.service.stop(&call.viewer, id_in_path(call)?, call.json()?)?)
}

/// From `{"key": K, "value": V}`, or from any other object of strings.
fn entries(body: Value) -> Result<BTreeMap<String, String>> {
    let Value::Object(given) = body else { return Err(ServiceError::Invalid("expected an object of strings".into())) };
    let text = |(key, value)| match value {
        Value::String(text) => Ok((key, text)),
        _ => Err(ServiceError::invalid(format_args!("{key:.60}"), "expected a string")),
    };
    let mut entries: BTreeMap<_, _> = given.into_iter().map(text).collect::<Result<_>>()?;
    if entries.keys().all(|key| ["key", "value"].contains(&&**key)) {
        let [key, value] = ["key", "value"].map(|key| entries.remove(key).unwrap_or_default());
        entries.insert(key, value);
    }
    Ok(entries)
}

pub(crate) fn edit(app: &App, call: &Call) -> Outcome {
    json(&app.service.edit_meta_data(&call.viewer, call.number("id")?, entries(parse_value(&call.body)?)?)?)
}

pub(crate) fn edit_by_key(app: &App, call: &Call) -> Outcome {
    let mut body = parse_value(&call.body)?;
    let payload = body.as_object_mut().and_then(|fields| fields.remove("payload")).unwrap_or_default();
    let payload = entries(payload).map_err(|error| error.about("payload"))?;
    let id = app.service.find(&call.viewer, &from_value::<JobKey>(body)?).map_err(unprocessable)?;
    json(&app.service.edit_meta_data(&call.viewer, id, payload)?)
}

pub(crate) fn delete(app: &App, call: &Call) -> Outcome {
    let id = match id_in_path(call)? {
        Some(id) => app.service.database.job(&call.viewer, id).map(|job| job.id),
        None => app.service.find(&call.viewer, &call.json()?),
    };
    let id = id.map_err(unprocessable)?;
    app.service.database.delete_jobs(&call.viewer, &JobFilter(vec![JobCondition::Ids(vec![id])]))?;
    message(format!("Successfully deleted job {id}"))
}

pub(crate) fn delete_before(app: &App, call: &Call) -> Outcome {
    let time = call.number("ts")?;
    // A time in milliseconds would delete everything.
    if !(0..100_000_000_000).contains(&time) {
        return Err(ServiceError::invalid("ts", "expected seconds since 1970").into());
    }
    let spared = match call.parameter("omit-tagged") {
        Ok(Some(true)) => Spared::All,
        Ok(_) => Spared::None,
        Err(_) => call.parameter("omit-tagged")?.unwrap_or_default(),
    };
    let field = match call.all("by").next() {
        Some("start") => NumberField::StartTime,
        Some("stop") | None => NumberField::EndTime,
        Some(_) => return Err(ServiceError::invalid("by", "expected start or stop").into()),
    };
    let filter = JobFilter(vec![JobCondition::AtMost(field, (time - 1) as f64), JobCondition::Disposable(spared)]);
    message(format!("Successfully deleted {} jobs", app.service.database.delete_jobs(&call.viewer, &filter)?))
}
