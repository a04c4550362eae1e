//! Puts the variables of the file `.env` into the environment.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::{Context, Result};
use rustix::fs::OFlags;

const PATH: &str = ".env";

/// Sets each variable of the working directory's `.env` that isn't set yet. Call this before any thread starts.
pub(crate) fn load() -> Result<()> {
    let file = match open() {
        Ok(Some(file)) => file,
        Ok(None) => return Ok(()),
        Err(error) => {
            tracing::warn!("ignoring {PATH}: {error}");
            return Ok(());
        }
    };
    let text = ccrt_config::read_text(PATH.as_ref(), file)?;
    let variables = ccrt_config::parse_dotenv(&text).context(PATH)?;

    // The reverse order lets the last of several lines for one name count.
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

/// Opens `.env` if it can be trusted. `None` means that there is no regular file of that name.
fn open() -> io::Result<Option<File>> {
    // Without `NONBLOCK`, opening a FIFO would wait for a writer.
    let file = match File::options().read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed()).open(PATH) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Ok(None);
    }

    // The systemd unit of cc-metric-collector, which ccrt can replace, has /tmp as its working directory. Anyone
    // could leave a file there that sets PATH.
    let is_owned_by_root = metadata.uid() == 0;
    let has_trusted_owner = is_owned_by_root || metadata.uid() == rustix::process::geteuid().as_raw();
    let is_world_writable = metadata.mode() & 0o002 != 0;
    if !has_trusted_owner || is_world_writable {
        return Err(io::Error::other("another user owns it, or anyone can write to it"));
    }
    Ok(Some(file))
}
