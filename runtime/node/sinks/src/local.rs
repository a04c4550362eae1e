//! Kinds of sink that the binary adds, from crates that this one mustn't depend on.

use std::io;

use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::Precision;

use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport};

/// Takes line protocol with nanoseconds, in this process. After an error the call is repeated.
pub trait LocalSink: Send {
    /// Opens what may need root.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Called on the sink's thread once any predecessor has ended, and before each write.
    fn start(&mut self) -> Result<(), String> {
        Ok(())
    }

    /// Returns once the lines are safe.
    fn write(&mut self, lines: Bytes) -> Result<RefusedMessages, String>;
}

/// A type of sink that another crate adds to a [`SinkRegistry`](crate::SinkRegistry).
pub trait LocalSinkType: Send + Sync {
    /// Reads the options that only this type has. This opens nothing.
    fn configure(&self, options: &mut ObjectReader<'_>) -> Result<Box<dyn LocalSink>, ConfigError>;
}

pub(crate) fn configure(sink_type: &dyn LocalSinkType, options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let sink = sink_type.configure(options)?;
    Kind::of_lines(sink, Precision::Nanoseconds, Defaults::LOCAL, options)
}

impl Transport for Box<dyn LocalSink> {
    fn open(&mut self) -> io::Result<()> {
        (**self).open()
    }

    fn start(&mut self) -> Result<(), String> {
        (**self).start()
    }

    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        (**self).start().and_then(|()| self.write(parcel.lines.clone())).map_err(Failure::outage)
    }
}
