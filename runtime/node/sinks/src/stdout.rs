//! The sink `stdout`, which also writes to stderr or appends to a file.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use ccrt_config::{ConfigError, ObjectReader};

use crate::delivery::Defaults;
use crate::transport::{Failure, Kind, Parcel, RefusedMessages, Transport};

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    Kind::of_lines(Output::read(options)?, options.parsed("precision")?.unwrap_or_default(), Defaults::LOCAL, options)
}

/// Unbuffered, so that what a write reports as written has left the process.
pub(crate) struct Output {
    path: String,
    file: Option<File>,
    /// Of the parcel in progress.
    written: usize,
}

impl Output {
    /// Reads `output_file`.
    pub(crate) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self { path: options.or_default("output_file")?, file: None, written: 0 })
    }

    /// Whether the path leads to another file by now, or to none.
    fn is_rotated(&self) -> bool {
        let is_named = !["", "stdout", "stderr"].contains(&self.path.to_lowercase().as_str());
        let open =
            self.file.as_ref().filter(|_| is_named).and_then(|file| file.metadata().ok()).filter(Metadata::is_file);
        open.is_some_and(|open| !std::fs::metadata(&self.path).is_ok_and(|named| named.ino() == open.ino()))
    }

    fn open_file(&self) -> io::Result<File> {
        match self.path.to_lowercase().as_str() {
            "" | "stdout" => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            "stderr" => io::stderr().as_fd().try_clone_to_owned().map(File::from),
            _ => File::options().append(true).create(true).open(&self.path),
        }
        .map_err(|error| io::Error::other(format!("{}: {error}", self.path)))
    }
}

impl Transport for Output {
    fn open(&mut self) -> io::Result<()> {
        // Opening a named pipe waits for its reader, so the sink's own thread does that.
        if !std::fs::metadata(&self.path).is_ok_and(|file| file.file_type().is_fifo()) {
            self.file = Some(self.open_file()?);
        }
        Ok(())
    }

    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        if self.written == 0 && self.is_rotated() {
            // Without the right to open it, the old file is better than none.
            self.file = self.open_file().ok().or(self.file.take());
        }
        let file = self.file.take().map_or_else(|| self.open_file(), Ok).map_err(Failure::outage)?;
        write_rest(self.file.insert(file), &parcel.lines, &mut self.written)?;
        Ok(RefusedMessages::default())
    }
}

/// Goes on from the byte where a write failed, so that a full disk tears and doubles no line.
fn write_rest(file: &mut impl Write, bytes: &[u8], written: &mut usize) -> Result<(), Failure> {
    while *written < bytes.len() {
        match file.write(&bytes[*written..]) {
            Ok(0) => return Err(Failure::outage("the file takes no more")),
            Ok(count) => *written += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Err(Failure::ReaderLeft),
            Err(error) => return Err(Failure::outage(error)),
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
        assert!(matches!(write_rest(&mut &mut *first, b"a v=1 7\n", &mut written), Err(Failure::Outage(..))));
        assert_eq!(write_rest(&mut &mut *second, b"a v=1 7\n", &mut written), Ok(()));
        assert_eq!((&disk, written), (b"a v=1 7\n", 0));
    }
}
