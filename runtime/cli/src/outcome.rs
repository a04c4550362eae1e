//! Maps the result of a subcommand to the exit code of the process.

use std::process::ExitCode;

use ccrt_api::AdminClientError;
use ccrt_api::fleet::RolloutError;

/// The result of a subcommand that ran to its end, which decides between the exit codes 0 and 1. A subcommand that
/// can't do its work returns an error instead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommandOutcome {
    Success,
    /// Some input was refused or lost, or a build or a test failed.
    Failure,
}

impl CommandOutcome {
    pub(crate) fn success_if(is_success: bool) -> Self {
        if is_success { Self::Success } else { Self::Failure }
    }

    pub(crate) fn exit_code(self) -> ExitCode {
        match self {
            Self::Success => ExitCode::SUCCESS,
            Self::Failure => ExitCode::from(1),
        }
    }
}

/// Returns 1 if an agent or a fleet has refused the request, and 2 for any other error.
pub(crate) fn exit_code_for_error(error: &anyhow::Error) -> ExitCode {
    let is_refusal = matches!(error.downcast_ref(), Some(AdminClientError::Refused(_)))
        || matches!(error.downcast_ref(), Some(RolloutError::Refused(_)));
    ExitCode::from(if is_refusal { 1 } else { 2 })
}
