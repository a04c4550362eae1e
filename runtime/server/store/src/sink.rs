//! The sink `store`: a whole store, in the agent's process.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ccrt_agent::ProcessContext;
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_sinks::{LocalSink, RefusedMessages};

use crate::{MetricStore, StoreConfig, StoreService, WriteBatch};

/// Makes the sink type `store` known.
pub fn register_sink(surroundings: ProcessContext) {
    let configure = move |options: &mut ObjectReader<'_>| {
        let config: ConfigNode = options.required("config")?;
        let config = if matches!(config.json(), ConfigValue::Text(_)) { config.read_named_file()? } else { config };
        let config = StoreConfig::read(&config)?;
        if config.user.is_some() || config.group.is_some() {
            options
                .node()
                .warn(options.node().key_problem("the agent's \"user\" and \"group\" count, not the store's"));
        }
        let cluster = options.optional::<String>("cluster")?.map(Into::into);
        let sink = StoreSink { config: Some(config), service: None, surroundings: surroundings.clone(), cluster };
        Ok::<_, ConfigError>(Box::new(sink) as Box<dyn LocalSink>)
    };
    ccrt_sinks::register("store", Box::new(configure));
}

/// Makes a sink type known that writes to `store`, with `cluster` for the lines that name none.
pub fn register_open_store(sink_type: &'static str, store: Arc<MetricStore>, cluster: Arc<str>) {
    let configure =
        move |_: &mut ObjectReader<'_>| Ok(Box::new(OpenStore(store.clone(), cluster.clone())) as Box<dyn LocalSink>);
    ccrt_sinks::register(sink_type, Box::new(configure));
}

struct OpenStore(Arc<MetricStore>, Arc<str>);

impl LocalSink for OpenStore {
    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String> {
        write(&self.0, lines, Some(self.1.clone()))
    }
}

fn write(store: &MetricStore, lines: Bytes, cluster: Option<Arc<str>>) -> Result<RefusedMessages, String> {
    let written = store.write(WriteBatch { lines, precision: Some(Precision::Nanoseconds), cluster }).wait();
    let written = written.map_err(|failure| failure.to_string())?;
    Ok(RefusedMessages { count: written.refused, reason: written.explanation })
}

struct StoreSink {
    /// Until the service runs.
    config: Option<StoreConfig>,
    service: Option<StoreService>,
    surroundings: ProcessContext,
    cluster: Option<Arc<str>>,
}

impl LocalSink for StoreSink {
    fn open(&mut self) -> io::Result<()> {
        self.config.iter_mut().try_for_each(StoreConfig::bind)
    }

    fn start(&mut self) -> Result<(), String> {
        let Some(config) = &self.config else { return Ok(()) };
        let hooks = config.hooks(self.surroundings.clone()).map_err(|problem| problem.to_string())?;
        let store = MetricStore::open(config.engine.options.clone(), hooks).map_err(|error| error.to_string())?;
        let started = self.config.take().map(|config| StoreService::start(config, store));
        self.service = started.transpose().map_err(|error| error.to_string())?;
        Ok(())
    }

    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String> {
        write(self.service.as_ref().ok_or("the store couldn't start")?.store(), lines, self.cluster.clone())
    }
}

impl Drop for StoreSink {
    fn drop(&mut self) {
        if let Some(Err(failure)) = self.service.take().map(StoreService::stop) {
            tracing::warn!("{failure}; the next start reads the log instead");
        }
    }
}
