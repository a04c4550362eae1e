//! The sink `store`: a whole store, in the agent's process.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ccrt_agent::Surroundings;
use ccrt_config::{Json, Node, Problem, Table};
use ccrt_message::line_protocol::Precision;
use ccrt_sinks::{Destination, Refused};

use crate::{Config, Service, Store, Write};

/// Makes the sink type `store` known.
pub fn register_sink(surroundings: Surroundings) {
    let configure = move |options: &mut Table<'_>| {
        let config: Node = options.required("config")?;
        let config = if matches!(config.json(), Json::Text(_)) { config.read_named_file()? } else { config };
        let config = Config::read(&config)?;
        if config.user.is_some() || config.group.is_some() {
            options
                .node()
                .warn(options.node().key_problem("the agent's \"user\" and \"group\" count, not the store's"));
        }
        let cluster = options.optional::<String>("cluster")?.map(Into::into);
        let sink = StoreSink { config: Some(config), service: None, surroundings: surroundings.clone(), cluster };
        Ok::<_, Problem>(Box::new(sink) as Box<dyn Destination>)
    };
    ccrt_sinks::register("store", Box::new(configure));
}

/// Makes a sink type known that writes to `store`, with `cluster` for the lines that name none.
pub fn register_open_store(sink_type: &'static str, store: Arc<Store>, cluster: Arc<str>) {
    let configure =
        move |_: &mut Table<'_>| Ok(Box::new(OpenStore(store.clone(), cluster.clone())) as Box<dyn Destination>);
    ccrt_sinks::register(sink_type, Box::new(configure));
}

struct OpenStore(Arc<Store>, Arc<str>);

impl Destination for OpenStore {
    fn write(&mut self, lines: Bytes) -> Result<Refused, String> {
        write(&self.0, lines, Some(self.1.clone()))
    }
}

fn write(store: &Store, lines: Bytes, cluster: Option<Arc<str>>) -> Result<Refused, String> {
    let written = store.write(Write { lines, precision: Some(Precision::Nanoseconds), cluster }).wait();
    let written = written.map_err(|failure| failure.to_string())?;
    Ok(Refused { count: written.refused, reason: written.explanation })
}

struct StoreSink {
    /// Until the service runs.
    config: Option<Config>,
    service: Option<Service>,
    surroundings: Surroundings,
    cluster: Option<Arc<str>>,
}

impl Destination for StoreSink {
    fn open(&mut self) -> io::Result<()> {
        self.config.iter_mut().try_for_each(Config::bind)
    }

    fn start(&mut self) -> Result<(), String> {
        let Some(config) = &self.config else { return Ok(()) };
        let hooks = config.hooks(self.surroundings.clone()).map_err(|problem| problem.to_string())?;
        let store = Store::open(config.engine.options.clone(), hooks).map_err(|error| error.to_string())?;
        let started = self.config.take().map(|config| Service::start(config, store));
        self.service = started.transpose().map_err(|error| error.to_string())?;
        Ok(())
    }

    fn write(&mut self, lines: Bytes) -> Result<Refused, String> {
        write(self.service.as_ref().ok_or("the store couldn't start")?.store(), lines, self.cluster.clone())
    }
}

impl Drop for StoreSink {
    fn drop(&mut self) {
        if let Some(Err(failure)) = self.service.take().map(Service::stop) {
            tracing::warn!("{failure}; the next start reads the log instead");
        }
    }
}
