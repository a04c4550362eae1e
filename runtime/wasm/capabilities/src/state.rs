//! A guest's small state, which survives restarts and upgrades.
//!
//! A file is [`MAGIC`] and a version, then each key and each value after its length, then the
//! CRC-32 of all that. Numbers are 32 bits, little-endian.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use ccrt_system::files::replace_private_file;
use ccrt_system::{TimeoutGuard, lock};

const MAGIC: &[u8; 8] = b"ccrtstat";
const VERSION: u32 = 1;

const MAX_BYTES: usize = 1 << 20;

/// What an entry counts for beyond its key and value.
const ENTRY_BYTES: usize = 64;

/// Changes reach the disk this often, and at a graceful stop.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(2);

type Entries = BTreeMap<String, Vec<u8>>;

/// Values by key.
#[derive(Default)]
pub struct GuestState {
    entries: Entries,
    bytes: usize,
    file: Option<PathBuf>,
    changed: bool,
    saved: Option<Instant>,
    failing: bool,
    guard: TimeoutGuard,
}

/// A state that the versions of a guest hand on to each other. Clones share it.
#[derive(Clone, Default)]
pub struct SharedGuestState(Arc<Mutex<GuestState>>);

impl From<GuestState> for SharedGuestState {
    fn from(state: GuestState) -> Self {
        Self(Arc::new(state.into()))
    }
}

impl SharedGuestState {
    /// The state.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, GuestState> {
        lock(&self.0)
    }

    /// Another state with the same values, and no file.
    #[must_use]
    pub fn copy(&self) -> Self {
        let original = self.lock();
        let mut copy = GuestState::default();
        copy.entries = original.entries.clone();
        copy.bytes = original.bytes;
        copy.into()
    }
}

impl GuestState {
    /// The state in `file`. One that can't be read is never overwritten: a damaged file is set
    /// aside, and otherwise the state stays in memory.
    pub fn open(file: &Path) -> Self {
        let mut state = Self::default();
        let loaded = match fs::read(file).and_then(|bytes| decode(&bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Entries::new()),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let aside = file.with_added_extension("damaged");
                tracing::error!("{} is damaged, and is kept as {}", file.display(), aside.display());
                fs::rename(file, aside).map(|()| Entries::new())
            }
            loaded => loaded,
        };
        match loaded {
            Ok(entries) => (state.entries, state.file) = (entries, Some(file.to_owned())),
            Err(error) => tracing::error!("keeping a guest's state in memory only: {}: {error}", file.display()),
        }
        state.bytes = state.entries.iter().map(|(key, value)| size(key, value)).sum();
        state
    }

    /// The value under `key`.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        self.entries.get(key).map(Vec::as_slice)
    }

    /// The keys, sorted.
    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.entries.keys()
    }

    /// Sets the value under `key`, unless the state would then be too large.
    pub fn set(&mut self, key: String, value: Vec<u8>) -> Result<(), String> {
        let bytes = self.bytes - self.get(&key).map_or(0, |old| size(&key, old)) + size(&key, &value);
        if bytes > MAX_BYTES {
            return Err("the state would be larger than 1 MiB".into());
        }
        self.changed |= self.get(&key) != Some(&value);
        self.bytes = bytes;
        self.entries.insert(key, value);
        Ok(())
    }

    /// Removes the value under `key`, if there is one.
    pub fn remove(&mut self, key: &str) {
        if let Some(old) = self.entries.remove(key) {
            self.bytes = self.bytes - size(key, &old);
            self.changed = true;
        }
    }

    /// Saves changes, unless that was done a moment ago.
    #[inline]
    pub fn save_if_due(&mut self) {
        if self.changed && self.saved.is_none_or(|saved| saved.elapsed() >= SAVE_EVERY) {
            self.save();
        }
    }

    /// Saves changes.
    pub fn save(&mut self) {
        let Some(file) = self.file.clone().filter(|_| self.changed) else { return };
        let bytes = encode(&self.entries);
        let shown = file.display().to_string();
        let result = self
            .guard
            .call("", PATIENCE, move || replace_private_file(&file, &bytes))
            .unwrap_or_else(|stuck| Err(io::Error::other(stuck)));
        if let (Err(error), false) = (&result, self.failing) {
            tracing::error!("can't save a guest's state: {shown}: {error}");
        }
        self.changed = result.is_err();
        self.failing = result.is_err();
        self.saved = Some(Instant::now());
    }
}

impl Drop for GuestState {
    fn drop(&mut self) {
        self.save();
    }
}

fn size(key: &str, value: &[u8]) -> usize {
    ENTRY_BYTES + key.len() + value.len()
}

fn encode(entries: &Entries) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    for part in entries.iter().flat_map(|(key, value)| [key.as_bytes(), value]) {
        bytes.extend((part.len() as u32).to_le_bytes());
        bytes.extend(part);
    }
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn decode(bytes: &[u8]) -> io::Result<Entries> {
    fn number(rest: &mut &[u8]) -> Option<u32> {
        rest.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
    }
    fn part(rest: &mut &[u8]) -> Option<Vec<u8>> {
        let length = number(rest)? as usize;
        rest.split_off(..length).map(<[u8]>::to_vec)
    }
    let damaged = || io::Error::from(io::ErrorKind::InvalidData);
    let (body, checksum) = bytes.split_last_chunk().ok_or_else(damaged)?;
    let mut rest = body.strip_prefix(MAGIC).ok_or_else(damaged)?;
    match number(&mut rest) {
        Some(VERSION) if crc32fast::hash(body) == u32::from_le_bytes(*checksum) => {}
        Some(version) if version > VERSION => {
            return Err(io::Error::other(format!("it has version {version}, from a later release")));
        }
        _ => return Err(damaged()),
    }
    let entry = |rest: &mut &[u8]| Some((String::from_utf8(part(rest)?).ok()?, part(rest)?));
    let mut entries = Entries::new();
    while !rest.is_empty() {
        entries.extend([entry(&mut rest).ok_or_else(damaged)?]);
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release must read this.
    const VERSION_1: &[u8] = b"ccrtstat\x01\0\0\0\x01\0\0\0k\x02\0\0\0v\xff\x8f\x54\xc2\x3b";

    #[test]
    fn version_1_is_written_and_read() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("state/a");
        GuestState::open(&file).set("k".into(), b"v\xff".into()).unwrap();
        assert_eq!(fs::read(&file).unwrap(), VERSION_1);
        assert_eq!(GuestState::open(&file).get("k"), Some(&b"v\xff"[..]));
    }

    #[test]
    fn a_file_that_cannot_be_read_is_never_lost() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("a");
        for (content, kept_as) in [(&VERSION_1[..20], "a.damaged"), (&b"ccrtstat\x02\0\0\0 whatever"[..], "a")] {
            fs::write(&file, content).unwrap();
            GuestState::open(&file).set("new".into(), Vec::new()).unwrap();
            assert_eq!(fs::read(folder.path().join(kept_as)).unwrap(), content);
        }
    }

    #[test]
    fn the_size_is_limited() {
        let mut state = GuestState::default();
        assert_eq!(
            [state.set("a".into(), vec![0; 600_000]), state.set("a".into(), vec![1; 600_000])],
            [Ok(()), Ok(())]
        );
        assert!(state.set("b".into(), vec![0; 600_000]).is_err());
        state.remove("a");
        assert_eq!(state.set("b".into(), vec![0; 600_000]), Ok(()));
    }
}
