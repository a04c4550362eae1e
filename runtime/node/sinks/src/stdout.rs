//! Implements the sink `stdout`, which can also write to stderr or append to a file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use ccrt_config::{ConfigError, NonEmpty, Parsed};
use ccrt_message::line_protocol::Precision;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// The options of the sink `stdout`, as written in the configuration file. It writes line protocol to stdout, stderr or
/// a file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawStdoutSinkConfig {
    #[serde(rename = "$flatten_file")]
    #[schemars(flatten)]
    file: RawOutputFileConfig,
    /// The unit of timestamps: s, ms, us or ns. The default is ns.
    #[serde(default)]
    precision: NonEmpty<Parsed<Precision>>,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

/// The option that names the file to which a sink writes, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawOutputFileConfig {
    /// "stdout" (the default), "stderr", or a file to append to. The file is opened anew once it is rotated.
    #[serde(default)]
    output_file: String,
}

impl RawBuiltinSinkConfig for RawStdoutSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let transport = FileTransport::new(self.file);
        let precision = self.precision.0.map_or(Precision::Nanoseconds, |parsed| parsed.0);
        Ok(ConfiguredTransport::for_line_protocol(transport, precision, self.meta, DeliveryDefaults::LOCAL))
    }
}

/// A sink's writer for stdout, stderr or a file. It has no buffer, so whatever a write reports as written has left the
/// process.
pub(crate) struct FileTransport {
    /// The value of the configuration key `output_file`.
    path: String,
    /// The open file. `None` means that it is opened with the next write.
    file: Option<File>,
    /// The number of bytes of the batch in progress that have been written.
    written_bytes: usize,
}

impl FileTransport {
    pub(crate) fn new(raw_config: RawOutputFileConfig) -> Self {
        Self { path: raw_config.output_file, file: None, written_bytes: 0 }
    }

    /// Writes `bytes`. After an outage, the next call must have the same bytes, and goes on where this one stopped.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), TransportError> {
        // If the new file can't be opened, as for lack of the right, the old one is better than none.
        if self.written_bytes == 0
            && self.is_rotated()
            && let Ok(new_file) = self.open_file()
        {
            self.file = Some(new_file);
        }

        let file = match self.file.take() {
            Some(file) => file,
            None => self.open_file().map_err(TransportError::outage)?,
        };
        write_rest(self.file.insert(file), bytes, &mut self.written_bytes)
    }

    /// Returns true if the open file is a regular one, and the path leads to another file by now, or to none.
    fn is_rotated(&self) -> bool {
        if matches!(self.path.to_lowercase().as_str(), "" | "stdout" | "stderr") {
            return false;
        }
        let Some(file) = &self.file else { return false };
        let Ok(open_metadata) = file.metadata() else { return false };
        if !open_metadata.is_file() {
            return false;
        }
        match fs::metadata(&self.path) {
            Ok(path_metadata) => path_metadata.ino() != open_metadata.ino(),
            Err(_) => true,
        }
    }

    fn open_file(&self) -> io::Result<File> {
        let result = match self.path.to_lowercase().as_str() {
            "" | "stdout" => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            "stderr" => io::stderr().as_fd().try_clone_to_owned().map(File::from),
            _ => File::options().append(true).create(true).open(&self.path),
        };
        result.map_err(|error| io::Error::other(format!("{}: {error}", self.path)))
    }
}

impl SinkTransport for FileTransport {
    fn open(&mut self) -> io::Result<()> {
        // Opening a named pipe waits for its reader, so that is left to the sink's own thread.
        let is_named_pipe = fs::metadata(&self.path).is_ok_and(|metadata| metadata.file_type().is_fifo());
        if !is_named_pipe {
            self.file = Some(self.open_file()?);
        }
        Ok(())
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        self.write(&batch.lines)?;
        Ok(RefusedMessages::default())
    }
}

/// Writes `bytes` from the offset `written`, and resets that to zero once all are written.
///
/// After a failure, `written` says where to go on, so that a full disk neither tears nor doubles a line.
fn write_rest(file: &mut impl Write, bytes: &[u8], written: &mut usize) -> Result<(), TransportError> {
    while *written < bytes.len() {
        match file.write(&bytes[*written..]) {
            Ok(0) => return Err(TransportError::outage("the file takes no more")),
            Ok(count) => *written += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Err(TransportError::ReaderLeft),
            Err(error) => return Err(TransportError::outage(error)),
        }
    }
    *written = 0;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_goes_on_where_it_stopped() {
        let mut disk = [0; 8];
        let mut written = 0;
        let (first, second) = disk.split_at_mut(3);
        assert!(matches!(write_rest(&mut &mut *first, b"a v=1 7\n", &mut written), Err(TransportError::Outage { .. })));
        assert_eq!(write_rest(&mut &mut *second, b"a v=1 7\n", &mut written), Ok(()));
        assert_eq!((&disk, written), (b"a v=1 7\n", 0));
    }
}
