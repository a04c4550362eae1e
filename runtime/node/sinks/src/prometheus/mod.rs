//! Implements the two sinks for Prometheus: a page to scrape, and remote write.

mod endpoint;
mod remote_write;
mod samples;

pub(crate) use endpoint::RawPrometheusSinkConfig;
pub(crate) use remote_write::RawRemoteWriteSinkConfig;
