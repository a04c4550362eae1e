//! Lets the binary add types of sink from crates that this one mustn't depend on, such as the metric store.

use std::io;

use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader, schema};
use ccrt_message::line_protocol::Precision;
use schemars::{Schema, SchemaGenerator, json_schema};

use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// A sink's destination within this process, such as the metric store, which another crate implements. It takes line
/// protocol with timestamps in nanoseconds.
pub trait LocalSink: Send {
    /// Opens the resources that may need root, such as a listener. An error here fails the agent's start.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Starts the destination, unless it runs already.
    ///
    /// The sink's thread calls this once any sink that a reload replaces has ended, and again before each write.
    fn start(&mut self) -> Result<(), String> {
        Ok(())
    }

    /// Writes `lines`, and returns once they are stored safely. After an error, the call is repeated.
    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String>;
}

/// A type of sink that another crate adds to a [`SinkRegistry`](crate::SinkRegistry). It makes a [`LocalSink`] from
/// each entry in the configuration that names this type.
pub trait LocalSinkType: Send + Sync {
    /// Reads the options that only this type has. This opens nothing.
    fn configure(&self, options: &mut ObjectReader<'_>) -> Result<Box<dyn LocalSink>, ConfigError>;

    /// Returns the schema of the options that [`configure`](Self::configure) reads. The default allows any object.
    fn schema(&self, _generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object"})
    }
}

/// Reads the options of a sink of `sink_type`, and the configuration key `meta_as_tags`.
pub(crate) fn configure(
    sink_type: &dyn LocalSinkType,
    options: &mut ObjectReader<'_>,
) -> Result<ConfiguredTransport, ConfigError> {
    let transport = LocalTransport { sink: sink_type.configure(options)? };
    let meta: RawMetaAsTagsConfig = options.read()?;
    Ok(ConfiguredTransport::for_line_protocol(transport, Precision::Nanoseconds, meta, DeliveryDefaults::LOCAL))
}

/// Returns the schema of the options that [`configure`] reads.
pub(crate) fn schema(sink_type: &dyn LocalSinkType, generator: &mut SchemaGenerator) -> Schema {
    schema::all_of([sink_type.schema(generator), schema::of::<RawMetaAsTagsConfig>(generator)])
}

/// The adapter that sends a sink's batches to a [`LocalSink`]. Each error counts as an outage, so the batch is retried.
struct LocalTransport {
    sink: Box<dyn LocalSink>,
}

impl SinkTransport for LocalTransport {
    fn open(&mut self) -> io::Result<()> {
        self.sink.open()
    }

    fn start(&mut self) -> Result<(), String> {
        self.sink.start()
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        self.sink.start().map_err(TransportError::outage)?;
        self.sink.write(batch.lines.clone()).map_err(TransportError::outage)
    }
}
