//! Talks to the job service, over the REST and NATS APIs that cc-backend defines.
//!
//! The *job service* is the server that records jobs: ClusterCockpit's cc-backend, or one with its API. An *event*
//! tells it that a job has started or stopped.

mod nats;
mod rest;

pub(crate) use nats::{NatsEventPublisher, NatsEventTarget};
pub(crate) use rest::{JobServiceClient, RunningJobKey};

/// The outcome of one attempt to send an event. A variant's text is the reason, for the log.
pub(crate) enum SubmitOutcome {
    Accepted,
    /// The service has had this event before.
    AlreadyKnown,
    /// The event exceeds the size limit of the service or of the transport.
    TooLarge,
    /// The service has rejected this event as invalid, or as conflicting with what the service knows.
    Refused(String),
    /// The event is a stop, and the service has no such job.
    UnknownJob(String),
    /// The service has had an internal error, possibly on this event alone.
    ServerError(String),
    /// No event would get through at present. This one may have arrived without an answer.
    Unreachable(String),
}
