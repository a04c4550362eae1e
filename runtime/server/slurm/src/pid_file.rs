//! Writes and locks the PID file, which keeps a second daemon from starting.
//!
//! cc-slurm-adapter is ClusterCockpit's adapter, which this one can replace.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use ccrt_system::files::error_with_path;

/// The process name of cc-slurm-adapter, which the kernel cuts to 15 bytes. That daemon writes the same
/// PID file but doesn't lock it, so it is recognised by this name.
const CC_SLURM_ADAPTER_PROCESS_NAME: &str = "cc-slurm-adapte";

/// A locked file with this process's id, which keeps a second adapter from starting. Dropping it removes the file.
pub(crate) struct PidFile {
    path: PathBuf,
    _locked_file: File,
}

impl PidFile {
    /// Locks the file and writes this process's id to it. Fails if another adapter is running.
    pub(crate) fn claim(path: &Path) -> io::Result<Self> {
        let file = lock_and_write(path).map_err(error_with_path(path))?;
        Ok(Self { path: path.into(), _locked_file: file })
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // If this fails, the file stays without a lock, and so keeps no daemon out.
        let _ = fs::remove_file(&self.path);
    }
}

fn lock_and_write(path: &Path) -> io::Result<File> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = File::options().read(true).append(true).create(true).open(path)?;

    let is_locked_by_another = match file.try_lock() {
        Ok(()) => false,
        Err(TryLockError::WouldBlock) => true,
        Err(TryLockError::Error(error)) => return Err(error),
    };
    let owner = read_pid(&file);
    if is_locked_by_another || is_cc_slurm_adapter(owner) {
        return Err(io::Error::other(format!("an adapter is running already, as process {owner}")));
    }

    file.set_len(0)?;
    writeln!(file, "{}", std::process::id())?;
    Ok(file)
}

/// Returns the process id in the file, or 0 if it holds none.
fn read_pid(file: &File) -> u32 {
    let max_bytes = 20;
    let text = io::read_to_string(file.take(max_bytes)).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

fn is_cc_slurm_adapter(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name.trim() == CC_SLURM_ADAPTER_PROCESS_NAME)
}
