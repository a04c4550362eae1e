//! The sources from which the metrics of jobs come until they are archived.
//!
//! A [`MetricSource`] is a metric store, InfluxDB or Prometheus. [`ConfiguredSources`] chooses one for each cluster,
//! and [`fetch_job_data`] turns its samples into a job's series.

mod configured;
mod http_endpoint;
mod influxdb;
mod job_data;
mod prometheus;
mod series_request;
mod source;
mod store;

pub(crate) use self::configured::ConfiguredSources;
pub(crate) use self::job_data::{FetchedJobData, MetricFailure, fetch_job_data};
pub(crate) use self::source::{HealthByHost, HostHealthCheck, MetricSource, MetricSourceError};
pub(crate) use self::store::EmbeddedStoreSource;
