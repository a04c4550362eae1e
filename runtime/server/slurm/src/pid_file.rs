//! The PID file, whose lock keeps a second daemon out.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ccrt_system::files::about;

/// As the kernel shortens it. That daemon takes no lock.
const REFERENCE: &str = "cc-slurm-adapte";

/// Removes the file when it is dropped.
pub(crate) struct PidFile {
    path: PathBuf,
    _locked: File,
}

impl PidFile {
    pub(crate) fn claim(path: &Path) -> io::Result<Self> {
        Self::lock_and_write(path).map(|file| Self { path: path.into(), _locked: file }).map_err(about(path))
    }

    fn lock_and_write(path: &Path) -> io::Result<File> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = File::options().read(true).append(true).create(true).open(path)?;
        let is_locked = match file.try_lock() {
            Err(TryLockError::Error(error)) => return Err(error),
            locked => locked.is_err(),
        };
        let owner = io::read_to_string(io::Read::take(&file, 20)).unwrap_or_default().trim().parse().unwrap_or(0_u32);
        if is_locked || fs::read_to_string(format!("/proc/{owner}/comm")).is_ok_and(|name| name.trim() == REFERENCE) {
            return Err(io::Error::other(format!("an adapter is running already, as process {owner}")));
        }
        file.set_len(0)?;
        writeln!(file, "{}", std::process::id())?;
        Ok(file)
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // Without its lock, a file that stays keeps nobody out.
        let _ = fs::remove_file(&self.path);
    }
}
