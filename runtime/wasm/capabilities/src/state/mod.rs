//! A guest's small key-value store, which survives restarts and upgrades.
//!
//! A *guest* is a running WebAssembly module.

mod file;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use ccrt_config::ByteSize;
use ccrt_system::files::replace_private_file;
use ccrt_system::{FailureChange, FailureLog, lock};

use self::file::{GuestStateEntries, GuestStateFileError};

/// The largest size of a state unless the configuration key `limits.state` is set.
pub const DEFAULT_MAX_STATE_BYTES: usize = 1 << 20;

/// The bytes that each entry counts for in addition to its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 64;

/// The shortest time between two periodic saves. The state is also saved when it is dropped.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// The shortest time between two saves that a guest has asked for.
const URGENT_SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// The longest time that a stop waits for the file to be written.
const SAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// A guest's key-value store, in which it keeps what it must remember after a restart or an upgrade. The default state
/// is empty, and lives in memory only.
#[derive(Default)]
pub struct GuestState {
    entries: GuestStateEntries,
    /// The sum of [`entry_size`] over all entries.
    bytes: usize,
    /// The file to save to. `None` means that the state lives in memory only.
    path: Option<PathBuf>,
    has_unsaved_changes: bool,
    /// True if the guest has asked for its changes to be saved soon.
    is_urgent: bool,
    /// The time of the last attempt to save, whether it worked or not. `None` means that there has been none.
    last_save: Option<Instant>,
    /// The record of failed saves, so that only the first of several failures in a row is logged.
    save_failures: FailureLog<()>,
    /// The result of the save in progress, which runs on another thread because the file system may hang.
    save_in_progress: Option<Receiver<io::Result<()>>>,
}

/// A [`GuestState`] that the instances and versions of a guest hand on to each other. Clones share the same state.
#[derive(Clone, Default)]
pub struct SharedGuestState(Arc<Mutex<GuestState>>);

impl From<GuestState> for SharedGuestState {
    fn from(state: GuestState) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }
}

impl SharedGuestState {
    /// Locks the state and returns it.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, GuestState> {
        lock(&self.0)
    }

    /// Returns a separate state with the same values, which lives in memory only.
    #[must_use]
    pub fn copy_in_memory(&self) -> Self {
        let original = self.lock();
        let mut copy = GuestState::default();
        copy.entries = original.entries.clone();
        copy.bytes = original.bytes;
        copy.into()
    }
}

impl GuestState {
    /// Loads the state from the file at `path`, which need not exist yet.
    ///
    /// A file that can't be read is never overwritten. A damaged file is renamed, and the state starts empty. After any
    /// other error, the state starts empty and lives in memory only.
    pub fn open(path: &Path) -> Self {
        let mut state = Self::default();
        match load_entries(path) {
            Ok(entries) => {
                state.bytes = entries.iter().map(|(key, value)| entry_size(key, value)).sum();
                state.entries = entries;
                state.path = Some(path.to_owned());
            }
            Err(error) => tracing::error!("keeping a guest's state in memory only: {}: {error}", path.display()),
        }
        state
    }

    /// Returns the value under `key`, or `None` if there is none.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.entries.get(key).map(Vec::as_slice)
    }

    /// Returns the keys, sorted.
    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.entries.keys()
    }

    /// Sets the value under `key`. If the state would then grow beyond `max_bytes`, it stays as it is, and the error
    /// says so.
    pub fn set(&mut self, key: String, value: Vec<u8>, max_bytes: usize) -> Result<(), String> {
        let old_value = self.get(&key);
        let old_size = old_value.map_or(0, |old_value| entry_size(&key, old_value));
        let bytes = self.bytes - old_size + entry_size(&key, &value);
        if bytes > max_bytes.max(self.bytes) {
            return Err(format!("the state would be larger than {} (limits.state)", ByteSize(max_bytes)));
        }

        if old_value != Some(value.as_slice()) {
            self.has_unsaved_changes = true;
        }
        self.bytes = bytes;
        self.entries.insert(key, value);
        Ok(())
    }

    /// Removes the value under `key`, if there is one.
    pub fn remove(&mut self, key: &str) {
        if let Some(old_value) = self.entries.remove(key) {
            self.bytes -= entry_size(key, &old_value);
            self.has_unsaved_changes = true;
        }
    }

    /// Makes the changes so far due a second after the previous save, and not a minute.
    pub fn save_soon(&mut self) {
        self.is_urgent = self.has_unsaved_changes;
    }

    /// Begins to save the changes if that is due. This never waits for the disk.
    #[inline]
    pub fn save_if_due(&mut self) {
        if self.save_in_progress.is_some() {
            self.wait_for_save(Duration::ZERO);
        }
        let interval = if self.is_urgent { URGENT_SAVE_INTERVAL } else { SAVE_INTERVAL };
        if self.has_unsaved_changes && self.last_save.is_none_or(|last| last.elapsed() >= interval) {
            self.begin_save();
        }
    }

    /// Writes the state to its file, if it has a file and unsaved changes. After a failure they stay unsaved.
    pub fn save(&mut self) {
        self.wait_for_save(SAVE_TIMEOUT);
        if self.has_unsaved_changes && self.save_in_progress.is_none() {
            self.begin_save();
            self.wait_for_save(SAVE_TIMEOUT);
        }
    }

    /// Starts a thread that writes the file, unless there is no file or the previous thread still writes it.
    fn begin_save(&mut self) {
        let Some(path) = self.path.clone() else { return };
        if self.save_in_progress.is_some() {
            return;
        }
        let bytes = file::encode(&self.entries);
        self.has_unsaved_changes = false;
        self.is_urgent = false;
        self.last_save = Some(Instant::now());

        let (result_sender, result) = mpsc::channel();
        let write = move || drop(result_sender.send(replace_private_file(&path, &bytes)));
        match std::thread::Builder::new().name("state".into()).spawn(write) {
            Ok(_) => self.save_in_progress = Some(result),
            Err(error) => self.record_save(Err(error)),
        }
    }

    /// Waits up to `timeout` for the save in progress, and logs its failure. A save that takes too long is logged too.
    fn wait_for_save(&mut self, timeout: Duration) {
        let Some(in_progress) = &self.save_in_progress else { return };
        let result = match in_progress.recv_timeout(timeout) {
            Ok(result) => result,
            Err(RecvTimeoutError::Disconnected) => Err(io::Error::other("its thread has ended")),
            Err(RecvTimeoutError::Timeout) => {
                if self.last_save.is_some_and(|began| began.elapsed() >= SAVE_TIMEOUT) {
                    self.log_failure(&io::ErrorKind::TimedOut.into());
                }
                return;
            }
        };
        self.save_in_progress = None;
        self.record_save(result);
    }

    fn record_save(&mut self, result: io::Result<()>) {
        match result {
            Ok(()) => {
                self.save_failures.record(None);
            }
            Err(error) => {
                self.has_unsaved_changes = true;
                self.log_failure(&error);
            }
        }
    }

    /// Logs `error`, unless the previous save has failed too.
    fn log_failure(&mut self, error: &io::Error) {
        if let Some(FailureChange::Began(())) = self.save_failures.record(Some(()))
            && let Some(path) = &self.path
        {
            tracing::error!("can't save a guest's state: {}: {error}", path.display());
        }
    }
}

impl Drop for GuestState {
    fn drop(&mut self) {
        self.save();
    }
}

/// Returns the bytes that one entry counts for against the limit.
fn entry_size(key: &str, value: &[u8]) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.len()
}

/// Reads the entries of a state file, and renames the file if it is damaged. An error means that the file may hold
/// something of value, and must not be overwritten.
fn load_entries(path: &Path) -> io::Result<GuestStateEntries> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(GuestStateEntries::new()),
        Err(error) => return Err(error),
    };
    match file::decode(&bytes) {
        Ok(entries) => Ok(entries),
        Err(GuestStateFileError::Damaged) => {
            let kept_as = path.with_added_extension("damaged");
            tracing::error!("{} is damaged, and is kept as {}", path.display(), kept_as.display());
            fs::rename(path, kept_as)?;
            Ok(GuestStateEntries::new())
        }
        Err(error @ GuestStateFileError::LaterVersion(_)) => Err(io::Error::other(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file in version 1 of the format, which every later release must read.
    const VERSION_1: &[u8] = b"ccrtstat\x01\0\0\0\x01\0\0\0k\x02\0\0\0v\xff\x8f\x54\xc2\x3b";

    #[test]
    fn version_1_is_written_and_read() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("state/a");
        GuestState::open(&file).set("k".into(), b"v\xff".into(), 1 << 20).unwrap();
        assert_eq!(fs::read(&file).unwrap(), VERSION_1);
        assert_eq!(GuestState::open(&file).get("k"), Some(&b"v\xff"[..]));
    }

    #[test]
    fn a_file_that_cannot_be_read_is_never_lost() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("a");
        for (content, kept_as) in [(&VERSION_1[..20], "a.damaged"), (&b"ccrtstat\x02\0\0\0 whatever"[..], "a")] {
            fs::write(&file, content).unwrap();
            GuestState::open(&file).set("new".into(), Vec::new(), 1 << 20).unwrap();
            assert_eq!(fs::read(folder.path().join(kept_as)).unwrap(), content);
        }
    }

    #[test]
    fn the_size_is_limited() {
        let mut state = GuestState::default();
        assert_eq!(
            [state.set("a".into(), vec![0; 600_000], 1 << 20), state.set("a".into(), vec![1; 600_000], 1 << 20)],
            [Ok(()), Ok(())]
        );
        assert!(state.set("b".into(), vec![0; 600_000], 1 << 20).is_err());
        state.remove("a");
        assert_eq!(state.set("b".into(), vec![0; 600_000], 1 << 20), Ok(()));
    }
}
