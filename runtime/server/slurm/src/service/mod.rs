//! The job service, as cc-backend's REST and NATS APIs define it.

mod courier;
mod errands;
mod nats;
mod rest;

pub(crate) use courier::{Courier, Route};
pub(crate) use errands::{Errand, Listing, run_errands};
pub(crate) use nats::{Nats, NatsTarget};
pub(crate) use rest::Rest;

/// What has become of an event that was sent.
pub(crate) enum Answer {
    Taken,
    /// The service has had it before.
    Known,
    TooLarge,
    /// Something is wrong with this event, or with what the service knows.
    Refused(String),
    /// The service has failed, maybe on this event alone.
    Failed(String),
    /// No event would get through. This one may have, without an answer.
    Unreachable(String),
}
