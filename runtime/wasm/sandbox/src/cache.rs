//! Keeps compiled modules on disk.
//!
//! The files are native code, so the folder and each file are trusted only if they belong to this user and nobody else
//! can write to them. A file is wasmtime's output, then its CRC-32 (little-endian), and then [`FORMAT_MARK`].

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use ccrt_system::path_of_open_file;
use rustix::fs::{Mode, OFlags};

const FORMAT_MARK: [u8; 8] = *b"ccrt-cw1";

/// The length of the checksum and the format mark together.
const TRAILER_BYTES: u64 = 12;

/// The total size of the files beyond which the least recently used are deleted.
const MAX_CACHE_BYTES: u64 = 1 << 30;

/// The permission bits that let the group and others write.
const WRITABLE_BY_OTHERS: u32 = 0o022;

/// The cache on disk that saves compiling a module again at each start.
pub(crate) struct CompiledModuleCache {
    /// The cache's folder. It is kept open, so that it stays the one that was checked, whatever happens to its path.
    folder: File,
}

impl CompiledModuleCache {
    /// Opens or creates `folder`. Fails if another user could have written to it.
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let folder = File::open(folder)?;
        check_only_ours(&folder)?;
        Ok(Self { folder })
    }

    /// Opens the file called `key`. Fails if it is missing or damaged, or if another user could have written it.
    pub(crate) fn get(&self, key: &str) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::openat(&self.folder, key, flags, Mode::empty())?);
        check_only_ours(&file)?;
        check_trailer(&file)?;
        // Only the order of eviction depends on this time, and the cache may be read-only.
        let _ = file.set_modified(SystemTime::now());
        Ok(file)
    }

    /// Stores `code` in the file called `key`, and returns that file.
    ///
    /// An older file is replaced and never written to, because a running agent may have mapped it.
    pub(crate) fn put(&self, key: &str, code: &[u8]) -> io::Result<File> {
        let folder = path_of_open_file(&self.folder);
        let mut temporary = tempfile::NamedTempFile::new_in(&folder)?;
        temporary.write_all(code)?;
        temporary.write_all(&trailer(crc32fast::hash(code)))?;
        let file = temporary.persist(folder.join(key))?;
        evict_least_recently_used(&folder);
        Ok(file)
    }
}

/// Checks that `file` belongs to this user, and that nobody else may write to it.
fn check_only_ours(file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    if metadata.mode() & WRITABLE_BY_OTHERS != 0 {
        return Err(io::Error::other("others can write to it"));
    }
    Ok(())
}

/// Reads all of `file`, and checks that it ends in the checksum of its code and in the format mark.
fn check_trailer(mut file: &File) -> io::Result<()> {
    let code_length = file.metadata()?.len().saturating_sub(TRAILER_BYTES);
    let mut code = file.take(code_length);
    let mut hasher = crc32fast::Hasher::new();
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = code.read(&mut buffer)?;
        if length == 0 {
            break;
        }
        hasher.update(&buffer[..length]);
    }

    let mut found = [0; TRAILER_BYTES as usize];
    if file.read_exact(&mut found).is_err() || found[..] != trailer(hasher.finalize()) {
        return Err(io::Error::other("it is damaged"));
    }
    Ok(())
}

fn trailer(checksum: u32) -> Vec<u8> {
    [&checksum.to_le_bytes()[..], &FORMAT_MARK].concat()
}

/// Keeps the most recently used files up to [`MAX_CACHE_BYTES`], and deletes the others.
fn evict_least_recently_used(folder: &Path) {
    let Ok(entries) = folder.read_dir() else { return };
    let mut files = Vec::new();
    for entry in entries.flatten() {
        if let Ok(metadata) = entry.metadata() {
            files.push((entry.path(), metadata));
        }
    }
    files.sort_by_key(|(_, metadata)| Reverse(metadata.mtime()));

    let mut total_bytes = 0;
    for (path, metadata) in files {
        total_bytes += metadata.len();
        if total_bytes > MAX_CACHE_BYTES {
            // Another agent may have deleted the file already.
            let _ = fs::remove_file(path);
        }
    }
}
