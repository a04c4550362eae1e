//! LIKWID's lock file, whose owner may use the counters.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::CollectError;

/// With an empty path, there is no lock.
#[derive(Serialize, Deserialize)]
pub(super) struct Lock(pub(super) PathBuf);

impl Lock {
    /// Makes the file if there is none. Where this user can't, LIKWID lets everyone measure.
    pub(super) fn create(&self) {
        let _ = File::create_new(&self.0);
    }

    /// Fails while the counters are someone else's.
    pub(super) fn check(&self) -> Result<(), CollectError> {
        match self.0.metadata().map(|file| file.uid()) {
            Ok(owner) if owner == rustix::process::getuid().as_raw() => Ok(()),
            Ok(owner) => {
                Err(CollectError::in_file(&self.0, format_args!("user {owner} owns it, and so has the counters")))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(CollectError::in_file(&self.0, error)),
        }
    }
}
