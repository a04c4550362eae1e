//! Compiled modules on disk. They are native code, so they are trusted only if they are ours.
//!
//! A file is wasmtime's output, then its CRC-32 (little-endian), then [`FORMAT`].

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use std::time::SystemTime;

use ccrt_system::path_of;
use rustix::fs::{Mode, OFlags};

const FORMAT: [u8; 8] = *b"ccrt-cw1";
const TRAILER_BYTES: u64 = 12;

/// Beyond this, the files that were used longest ago go.
const MAX_BYTES: u64 = 1 << 30;

/// An open folder, so that it stays the one that was checked, whatever happens to its path.
pub(crate) struct Cache(File);

fn check_ours(file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    match metadata.uid() == rustix::process::geteuid().as_raw() {
        true if metadata.mode() & 0o022 == 0 => Ok(()),
        true => Err(io::Error::other("others can write to it")),
        false => Err(io::Error::other("it belongs to another user")),
    }
}

impl Cache {
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let folder = File::open(folder)?;
        check_ours(&folder).map(|()| Self(folder))
    }

    /// The file under `key`, if it is there, ours and whole.
    pub(crate) fn get(&self, key: &str) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let file = File::from(rustix::fs::openat(&self.0, key, flags, Mode::empty())?);
        check_ours(&file)?;
        let mut code = (&file).take(file.metadata()?.len().saturating_sub(TRAILER_BYTES));
        let mut hasher = crc32fast::Hasher::new();
        let mut piece = vec![0; 1 << 16];
        while let length @ 1.. = code.read(&mut piece)? {
            hasher.update(&piece[..length]);
        }
        let mut found = [0; TRAILER_BYTES as usize];
        if (&file).read_exact(&mut found).is_err() || found[..] != trailer(hasher.finalize()) {
            return Err(io::Error::other("it is damaged"));
        }
        // Only the order of eviction depends on this, and the cache may be read-only.
        let _ = file.set_modified(SystemTime::now());
        Ok(file)
    }

    /// Replaces the file, never its content, which a running agent may have mapped.
    pub(crate) fn put(&self, key: &str, code: &[u8]) -> io::Result<File> {
        let folder = path_of(&self.0);
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(code)?;
        file.write_all(&trailer(crc32fast::hash(code)))?;
        let file = file.persist(folder.join(key))?;
        evict(&folder);
        Ok(file)
    }
}

fn trailer(checksum: u32) -> Vec<u8> {
    [&checksum.to_le_bytes()[..], &FORMAT].concat()
}

fn evict(folder: &Path) {
    let describe =
        |entry: fs::DirEntry| entry.metadata().ok().map(|metadata| (metadata.mtime(), metadata.len(), entry.path()));
    let mut files: Vec<_> = folder.read_dir().into_iter().flatten().flatten().filter_map(describe).collect();
    files.sort_by_key(|file| std::cmp::Reverse(file.0));
    let mut bytes = 0;
    for (_, length, path) in files {
        bytes += length;
        if bytes > MAX_BYTES {
            // Another agent may have been first.
            let _ = fs::remove_file(path);
        }
    }
}
