//! Puts the file `.env` into the environment.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::{Context, Result};
use rustix::fs::OFlags;

const PATH: &str = ".env";

/// Adds the working directory's `.env` to the environment. Call it before any thread starts.
pub(crate) fn load() -> Result<()> {
    let Some(file) = open().inspect_err(|error| tracing::warn!("ignoring {PATH}: {error}")).ok().flatten() else {
        return Ok(());
    };
    let variables = ccrt_config::parse_dotenv(&ccrt_config::read_text(PATH.as_ref(), file)?).context(PATH)?;
    for (name, value) in variables.into_iter().rev() {
        if std::env::var_os(&name).is_none() {
            #[expect(unsafe_code, reason = "sets the environment, for libraries and commands too")]
            // SAFETY: no other thread has started.
            unsafe {
                std::env::set_var(name, value);
            }
        }
    }
    Ok(())
}

/// Nothing if there is none, or if that is the name of a folder.
fn open() -> io::Result<Option<File>> {
    let file = match File::options().read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed()).open(PATH) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let metadata = file.metadata()?;
    // The reference's unit works in /tmp, where anyone could leave a file that sets PATH.
    let is_ours = [0, rustix::process::geteuid().as_raw()].contains(&metadata.uid()) && metadata.mode() & 0o002 == 0;
    if metadata.is_file() && !is_ours {
        return Err(io::Error::other("another user owns it, or anyone can write to it"));
    }
    Ok(metadata.is_file().then_some(file))
}
