//! The REST routes that start, stop, edit and delete jobs.

use std::collections::BTreeMap;

use ccrt_jobs::json::{from_value, parse_value};
use ccrt_jobs::{Job, JobCondition, JobFilter, JobKey, NumberField, Result, ServiceError, SparedTags};
use ccrt_network::Response;
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::request::RequestContext;
use crate::responses::{json_response, message_response, missing_as_unprocessable};
use crate::state::ServerState;

/// A time of this size or more isn't in seconds. Taken as seconds, a time in milliseconds would delete every job.
const IMPLAUSIBLE_SECONDS: i64 = 100_000_000_000;

/// Records the start of the job in the body, and returns the job's id in the database.
pub(crate) fn start(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let job = Job::from_request(parse_value(&request.body)?)?;
    let id = state.service.start_job(&request.principal, job)?;

    let mut response = json_response(&json!({"msg": "success", "id": id}))?;
    *response.status_mut() = StatusCode::CREATED;
    Ok(response)
}

/// Records the end of the job that the path or the body names, and returns the job.
pub(crate) fn stop(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let id = id_in_path(request)?;
    json_response(&state.service.stop_job(&request.principal, id, request.json_body()?)?)
}

/// Returns the job's id in the database, or `None` if the route has no `{id}`.
fn id_in_path(request: &RequestContext) -> Result<Option<i64>> {
    if request.path_parameters.is_empty() {
        return Ok(None);
    }
    request.path_number("id").map(Some)
}

/// Sets entries of the metadata of the job in the path, and returns the job.
pub(crate) fn edit_metadata(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let id = request.path_number("id")?;
    let entries = metadata_entries(parse_value(&request.body)?)?;
    json_response(&state.service.edit_meta_data(&request.principal, id, entries)?)
}

/// Does the same as [`edit_metadata`] for a body that has the job's key, and the entries in `payload`.
pub(crate) fn edit_metadata_by_key(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let mut body = parse_value(&request.body)?;
    let payload = match body.as_object_mut() {
        Some(fields) => fields.remove("payload").unwrap_or_default(),
        None => Value::Null,
    };
    let entries = metadata_entries(payload).map_err(|error| error.about("payload"))?;

    let key: JobKey = from_value(body)?;
    let id = state.service.find_job_id(&request.principal, &key).map_err(missing_as_unprocessable)?;
    json_response(&state.service.edit_meta_data(&request.principal, id, entries)?)
}

/// Reads one entry from `{"key": K, "value": V}`, or all entries of any other object of strings.
fn metadata_entries(json: Value) -> Result<BTreeMap<String, String>> {
    let Value::Object(fields) = json else {
        return Err(ServiceError::Invalid("expected an object of strings".into()));
    };
    let mut entries = BTreeMap::new();
    for (key, value) in fields {
        let Value::String(text) = value else {
            return Err(ServiceError::invalid(format_args!("{key:.60}"), "expected a string"));
        };
        entries.insert(key, text);
    }

    if entries.keys().all(|key| key == "key" || key == "value") {
        let key = entries.remove("key").unwrap_or_default();
        let value = entries.remove("value").unwrap_or_default();
        entries.insert(key, value);
    }
    Ok(entries)
}

/// Deletes the job that the path or the body names from the database.
pub(crate) fn delete(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let found = match id_in_path(request)? {
        Some(id) => state.service.database.job(&request.principal, id).map(|job| job.id),
        None => state.service.find_job_id(&request.principal, &request.json_body()?),
    };
    let id = found.map_err(missing_as_unprocessable)?;

    state.service.database.delete_jobs(&request.principal, &JobFilter(vec![JobCondition::Ids(vec![id])]))?;
    message_response(&format!("Successfully deleted job {id}"))
}

/// Deletes from the database the jobs that ended before the time in the path. With `by=start`, their start counts.
pub(crate) fn delete_before(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let time = request.path_number("ts")?;
    if !(0..IMPLAUSIBLE_SECONDS).contains(&time) {
        return Err(ServiceError::invalid("ts", "expected seconds since 1970"));
    }
    let spared = spared_jobs(request)?;
    let time_field = match request.url_value("by") {
        Some("start") => NumberField::StartTime,
        Some("stop") | None => NumberField::EndTime,
        Some(_) => return Err(ServiceError::invalid("by", "expected start or stop")),
    };

    let filter = JobFilter(vec![JobCondition::AtMost(time_field, (time - 1) as f64), JobCondition::Disposable(spared)]);
    let deleted = state.service.database.delete_jobs(&request.principal, &filter)?;
    message_response(&format!("Successfully deleted {deleted} jobs"))
}

/// Reads the parameter `omit-tagged`, which is either a boolean or the name of a kind of tags.
fn spared_jobs(request: &RequestContext) -> Result<SparedTags> {
    match request.parse_url_value::<bool>("omit-tagged") {
        Ok(Some(true)) => Ok(SparedTags::All),
        Ok(Some(false) | None) => Ok(SparedTags::None),
        Err(_) => Ok(request.parse_url_value("omit-tagged")?.unwrap_or_default()),
    }
}
