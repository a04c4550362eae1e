//! The sink `stdout`, which also writes to stderr or appends to a file.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;

use ccrt_config::{Problem, Table};
use ccrt_message::line_protocol::{MetaAsTags, Precision, WriteOptions, Writer};

use crate::{Opener, Parts};

pub(crate) fn configure(options: &mut Table<'_>) -> Result<Parts, Problem> {
    let precision = match options.child("precision") {
        Some(node) => node.get::<String>()?.parse().map_err(|message| node.problem(message))?,
        None => Precision::Nanoseconds,
    };
    let meta = MetaAsTags::Keys(options.or_default("meta_as_tags")?);
    Ok((Box::new(Writer::new(WriteOptions { precision, meta })), opener(options)?))
}

pub(crate) fn opener(options: &mut Table<'_>) -> Result<Opener, Problem> {
    let path: String = options.or_default("output_file")?;
    Ok(Box::new(move || {
        // Unbuffered, so that what a write reports as written has left the process.
        let file = match path.to_lowercase().as_str() {
            "" | "stdout" => io::stdout().as_fd().try_clone_to_owned()?.into(),
            "stderr" => io::stderr().as_fd().try_clone_to_owned()?.into(),
            _ if std::fs::metadata(&path).is_ok_and(|file| file.file_type().is_fifo()) => {
                return Ok(Box::new(Fifo(path, None)));
            }
            _ => File::options()
                .append(true)
                .create(true)
                .open(&path)
                .map_err(|error| io::Error::other(format!("{path}: {error}")))?,
        };
        Ok(Box::new(file))
    }))
}

/// Opening a named pipe waits for its reader, so the sink's own thread does that.
struct Fifo(String, Option<File>);

impl io::Write for Fifo {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let pipe = self.1.take().map_or_else(|| File::options().write(true).open(&self.0), Ok)?;
        self.1.insert(pipe).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
