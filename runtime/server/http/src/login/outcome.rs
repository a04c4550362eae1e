//! The result of an attempt to log in.

use ccrt_accounts::LoginSession;
use ccrt_jobs::ServiceError;
use ccrt_network::HttpError;
use hyper::StatusCode;

use crate::responses::to_http_error;

/// A user whose credentials have been accepted, and who can now be given a session.
pub(crate) struct VerifiedLogin {
    pub(crate) session: LoginSession,
    /// The time, in seconds since 1970, that the session must not outlast. `None` means the usual lifetime.
    pub(crate) valid_until: Option<i64>,
}

/// The reason why a login has failed. The login form shows the message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoginError {
    /// The credentials are wrong. Only this case counts towards the limit on failures.
    #[error("{0}")]
    Denied(String),
    /// The limit on failures has been reached, so the credentials weren't checked.
    #[error("Too many logins have failed. Try again in 15 minutes.")]
    TooManyFailures,
    /// The request isn't allowed, or the database, the directory or the provider has failed.
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl LoginError {
    pub(crate) fn denied(reason: impl ToString) -> Self {
        Self::Denied(reason.to_string())
    }
}

impl From<LoginError> for HttpError {
    fn from(error: LoginError) -> Self {
        match error {
            LoginError::Denied(reason) => Self::unauthorized(reason),
            LoginError::TooManyFailures => Self::new(StatusCode::TOO_MANY_REQUESTS, error),
            LoginError::Service(error) => to_http_error(error),
        }
    }
}
