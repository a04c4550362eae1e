//! Answers queries and health checks.
//!
//! A query is answered in four steps, each of which has a module:
//!
//! 1. `selector` turns the query's types and ids into paths below the host.
//! 2. `gather` copies the samples of the series on those paths from memory and from the archive.
//! 3. `combine` lays the selected series on one grid of evenly spaced times, and sums or averages them.
//! 4. `resample` thins the values out to the requested resolution.
//!
//! `evaluate` runs the steps, and `budget` bounds their memory and work.

mod budget;
mod combine;
mod evaluate;
mod gather;
mod health;
mod request;
mod resample;
mod selector;

pub use budget::QueryTooLarge;
pub(crate) use evaluate::answer_request;
pub(crate) use health::check_health;
pub use health::{HealthRequest, HealthState, NodeHealth};
pub use request::{MetricQuery, QueryReply, QueryRequest, QueryResult};
