//! The REST routes for tags. The body of each is a JSON list of tags.

use ccrt_jobs::{JobTag, Result};
use ccrt_network::Response;

use crate::request::RequestContext;
use crate::responses::{json_response, text_response};
use crate::state::ServerState;

/// Adds tags to a job, and returns the job.
pub(crate) fn add(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let job_id = request.path_number("id")?;
    let tags: Vec<JobTag> = request.json_body()?;
    state.service.database.add_tags(&request.principal, job_id, &tags)?;
    json_response(&state.service.job(&request.principal, job_id)?)
}

/// Removes tags from a job, and returns the job.
pub(crate) fn remove(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let job_id = request.path_number("id")?;
    let tags: Vec<JobTag> = request.json_body()?;
    state.service.database.remove_tags(&request.principal, job_id, &tags)?;
    json_response(&state.service.job(&request.principal, job_id)?)
}

/// Deletes the tags themselves, and so removes them from all jobs.
pub(crate) fn delete(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let tags: Vec<JobTag> = request.json_body()?;
    let deleted = state.service.database.delete_tags(&request.principal, &tags)?;
    Ok(text_response(format!("Deleted {deleted} of {} tags\n", tags.len())))
}
