//! Reads the text files that subcommands are given, and prints their results.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};

/// Reads a whole text file. An error names the file.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let file = File::open(path).with_context(|| format!("can't read {}", path.display()))?;
    Ok(ccrt_config::read_text(path, file)?)
}

/// Writes `text` to stdout. It is no error if the reader, such as `head`, has closed the pipe.
pub(crate) fn print(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
