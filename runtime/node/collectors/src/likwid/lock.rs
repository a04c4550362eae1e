//! The lock file of LIKWID (a library for performance counters), which says who may use the hardware counters.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::CollectError;

/// The file whose owner may use the counters. A job's start script (Slurm's prolog) takes the counters by changing the
/// file's owner.
#[derive(Serialize, Deserialize)]
pub(super) struct LikwidLockFile {
    /// The file's path. An empty path turns locking off.
    pub(super) path: PathBuf,
}

impl LikwidLockFile {
    /// Creates the file if it is missing. A failure is ignored, since without the file LIKWID lets everyone measure.
    pub(super) fn create_if_missing(&self) {
        let _ = File::create_new(&self.path);
    }

    /// Fails while another user owns the file, and so the counters.
    pub(super) fn check_owner(&self) -> Result<(), CollectError> {
        let owner = match self.path.metadata() {
            Ok(metadata) => metadata.uid(),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(CollectError::in_file(&self.path, error)),
        };
        if owner != rustix::process::getuid().as_raw() {
            let cause = format!("user {owner} owns it, and so has the counters");
            return Err(CollectError::in_file(&self.path, cause));
        }
        Ok(())
    }
}
