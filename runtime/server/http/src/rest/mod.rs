//! The handlers of the REST API. They take requests in the manual's dialect and in cc-backend's.

pub(crate) mod jobs;
pub(crate) mod lifecycle;
pub(crate) mod site;
pub(crate) mod tags;
pub(crate) mod users;

use ccrt_jobs::ServiceError;

/// Some of cc-backend's routes say 422 where they find nothing.
fn unprocessable(error: ServiceError) -> ServiceError {
    if let ServiceError::Missing(reason) = error { ServiceError::Conflict(reason) } else { error }
}
