//! The sinks that write to a metric store in the agent's own process.
//!
//! They are here because only this crate sees both the agent's sinks and the store.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader, schema};
use ccrt_message::line_protocol::Precision;
use ccrt_pipeline::ProcessContext;
use ccrt_sinks::{LocalSink, LocalSinkType, RefusedMessages};
use ccrt_store::{MetricStore, StoreConfig, StoreService, WriteBatch};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

/// The options of a sink that runs a metric store in the agent's process, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawStoreSinkConfig {
    /// The store's configuration, or the name of a file with it.
    #[schemars(schema_with = "store_config_schema")]
    config: ConfigNode,
    /// The cluster for the messages that have no tag `cluster`.
    cluster: Option<String>,
}

fn store_config_schema(generator: &mut SchemaGenerator) -> Schema {
    schema::inline_or_file(ccrt_store::config_schema(generator))
}

/// The factory for the sinks whose configuration key `type` is `store`. It reads a sink's options, and makes a
/// [`StoreSink`] from them.
pub(crate) struct StoreSinkType {
    /// The context in which a store runs its own rules.
    pub(crate) context: ProcessContext,
}

impl LocalSinkType for StoreSinkType {
    fn configure(&self, options: &mut ObjectReader<'_>) -> Result<Box<dyn LocalSink>, ConfigError> {
        let raw_config: RawStoreSinkConfig = options.read()?;
        let config = match raw_config.config.value() {
            ConfigValue::Text(_) => StoreConfig::read(&raw_config.config.read_named_file()?)?,
            _ => StoreConfig::read(&raw_config.config)?,
        };
        if config.user.is_some() || config.group.is_some() {
            let entry = options.node();
            entry.warn(entry.key_error("the agent's \"user\" and \"group\" count, not the store's"));
        }
        let cluster = raw_config.cluster.map(Arc::from);
        Ok(Box::new(StoreSink { config: Some(config), service: None, context: self.context.clone(), cluster }))
    }

    fn schema(&self, generator: &mut SchemaGenerator) -> Schema {
        schema::of::<RawStoreSinkConfig>(generator)
    }
}

/// A sink that opens a metric store of its own, writes to it and serves its API.
struct StoreSink {
    /// The store's configuration. Starting the service takes it, and leaves `None`.
    config: Option<StoreConfig>,
    /// The running store. `None` means that it hasn't started.
    service: Option<StoreService>,
    context: ProcessContext,
    /// The cluster for the messages that name none.
    cluster: Option<Arc<str>>,
}

impl LocalSink for StoreSink {
    fn open(&mut self) -> io::Result<()> {
        match &mut self.config {
            Some(config) => config.bind(),
            None => Ok(()),
        }
    }

    fn start(&mut self) -> Result<(), String> {
        // The configuration stays until the store is open, so that a failure to open it is tried again.
        let Some(config) = &self.config else { return Ok(()) };
        let hooks = config.hooks(self.context.clone()).map_err(|error| error.to_string())?;
        let store = MetricStore::open(config.engine.options.clone(), hooks).map_err(|error| error.to_string())?;
        if let Some(config) = self.config.take() {
            self.service = Some(StoreService::start(config, store).map_err(|error| error.to_string())?);
        }
        Ok(())
    }

    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String> {
        let service = self.service.as_ref().ok_or("the store couldn't start")?;
        write_and_sync(service.store(), lines, self.cluster.clone())
    }
}

impl Drop for StoreSink {
    fn drop(&mut self) {
        if let Some(service) = self.service.take()
            && let Err(failure) = service.stop()
        {
            tracing::warn!("{failure}; the next start reads the log instead");
        }
    }
}

/// A sink that writes to a store which another part of the process has opened, such as the server's store. It has no
/// options, so it is also its own factory.
#[cfg(feature = "server")]
#[derive(Clone)]
pub(crate) struct OpenStoreSink {
    pub(crate) store: Arc<MetricStore>,
    /// The cluster for the messages that name none.
    pub(crate) cluster: Arc<str>,
}

#[cfg(feature = "server")]
impl LocalSinkType for OpenStoreSink {
    fn configure(&self, _: &mut ObjectReader<'_>) -> Result<Box<dyn LocalSink>, ConfigError> {
        Ok(Box::new(self.clone()))
    }
}

#[cfg(feature = "server")]
impl LocalSink for OpenStoreSink {
    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String> {
        write_and_sync(&self.store, lines, Some(self.cluster.clone()))
    }
}

/// Writes `lines` to the store, and waits for the outcome. `cluster` is for the messages that name none.
fn write_and_sync(store: &MetricStore, lines: Bytes, cluster: Option<Arc<str>>) -> Result<RefusedMessages, String> {
    let batch = WriteBatch { lines, precision: Some(Precision::Nanoseconds), cluster };
    let outcome = store.write(batch).wait().map_err(|failure| failure.to_string())?;
    Ok(RefusedMessages { count: outcome.refused, reason: outcome.explanation })
}
