//! Builds the paths of pages, and links with URL parameters.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// The path of the list of jobs.
pub(crate) const JOB_LIST_PATH: &str = "/monitoring/jobs/";

/// The characters that are percent-encoded in a segment of a path.
const UNSAFE_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Returns `path` with URL parameters. Parameters whose value is empty are left out.
pub(crate) fn link<'a>(path: &str, parameters: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let non_empty = parameters.into_iter().filter(|(_, value)| !value.is_empty());
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(non_empty).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

/// Returns the path of a job's page. `id` is the job's id in the database, not the scheduler's.
pub(crate) fn job_path(id: i64) -> String {
    format!("/monitoring/job/{id}")
}

/// Returns the path of a cluster's page.
pub(crate) fn cluster_path(cluster: &str) -> String {
    format!("/monitoring/systems/{}", utf8_percent_encode(cluster, UNSAFE_IN_PATH))
}

/// Returns the path of a node's page.
pub(crate) fn node_path(cluster: &str, host: &str) -> String {
    let cluster = utf8_percent_encode(cluster, UNSAFE_IN_PATH);
    let host = utf8_percent_encode(host, UNSAFE_IN_PATH);
    format!("/monitoring/node/{cluster}/{host}")
}
