//! Kinds of sink that the binary adds, from crates that this one mustn't depend on.

use std::io;
use std::sync::Mutex;

use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::Precision;
use ccrt_system::lock;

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

/// Reads a sink's own options.
pub type Configure = Box<dyn Fn(&mut ObjectReader<'_>) -> Result<Box<dyn LocalSink>, ConfigError> + Send + Sync>;

static REGISTERED: Mutex<Vec<(&str, &Configure)>> = Mutex::new(Vec::new());

/// Adds a sink type, for the life of the process.
pub fn register(name: &'static str, configure: Configure) {
    lock(&REGISTERED).push((name, Box::leak(Box::new(configure))));
}

pub(crate) fn all() -> Vec<(&'static str, &'static Configure)> {
    lock(&REGISTERED).clone()
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let destination = options.choice("type", "sink type", &all())?(options)?;
    Kind::of_lines(destination, Precision::Nanoseconds, Defaults::LOCAL, options)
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
