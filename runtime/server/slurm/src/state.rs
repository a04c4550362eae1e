//! Manages the adapter's files: cc-slurm-adapter's last-run file, and the state folder beside it.
//!
//! The last-run file has no content. Its modification time says how far the accounting has been read.
//!
//! cc-slurm-adapter is the ClusterCockpit program that this adapter replaces. The state folder holds the *outboxes*
//! (queues of job events that have yet to be sent) and a *ledger* for each cluster (the record of the jobs that
//! have been reported).

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use ccrt_system::files::{error_with_path, replace_file};
use ccrt_system::lock;

/// The version of the format of all files in the state folder.
const FORMAT_VERSION: u32 = 1;

/// A handle to the adapter's files on disk, which gives their paths and keeps the last-run file's time current.
pub(crate) struct StateFolder {
    /// The folder's path, which is the last-run file's path with `.d` appended.
    pub(crate) folder: PathBuf,
    last_run_file: PathBuf,
    /// The last-run file's time when the adapter started, in seconds since 1970. `None` means that there
    /// was no such file.
    pub(crate) last_run_at_start: Option<i64>,
    /// The time up to which each cluster's accounting has been read, in seconds since 1970.
    read_until_by_cluster: Mutex<HashMap<String, i64>>,
}

impl StateFolder {
    /// Opens or creates the folder beside `last_run_file`. Fails if the folder has another format version.
    pub(crate) fn open(last_run_file: &Path) -> io::Result<Self> {
        let folder = last_run_file.with_added_extension("d");
        if let Some(parent) = folder.parent() {
            fs::create_dir_all(parent).map_err(error_with_path(&folder))?;
        }

        // The state folder is private, because the job scripts in the outbox may hold their users' secrets.
        let ledger_folder = folder.join("clusters");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&ledger_folder)
            .map_err(error_with_path(&ledger_folder))?;
        check_format_version(&folder.join("format"))?;

        Ok(Self {
            folder,
            last_run_file: last_run_file.into(),
            last_run_at_start: modification_time(last_run_file)?,
            read_until_by_cluster: Mutex::default(),
        })
    }

    pub(crate) fn ledger_path(&self, cluster: &str) -> PathBuf {
        self.folder.join("clusters").join(format!("{cluster}.json"))
    }

    /// Records how far a cluster's accounting has been read. The last-run file gets the time of the cluster
    /// that is furthest behind.
    pub(crate) fn record_progress(&self, cluster: &str, read_until: i64) -> io::Result<()> {
        let mut read_until_by_cluster = lock(&self.read_until_by_cluster);
        read_until_by_cluster.insert(cluster.into(), read_until);

        let earliest = read_until_by_cluster.values().copied().min().unwrap_or(read_until);
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(earliest.try_into().unwrap_or(0));
        set_modification_time(&self.last_run_file, time).map_err(error_with_path(&self.last_run_file))
    }
}

/// Fails unless the file at `path` holds [`FORMAT_VERSION`]. A missing file is created.
fn check_format_version(path: &Path) -> io::Result<()> {
    let text = match fs::read_to_string(path) {
        Ok(text) => text,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return replace_file(path, |file| writeln!(file, "{FORMAT_VERSION}"));
        }
        Err(error) => return Err(error_with_path(path)(error)),
    };

    let found = text.trim();
    if found.parse() != Ok(FORMAT_VERSION) {
        let reason = format!("this is format {found:.20}, and this version of ccrt reads only {FORMAT_VERSION}");
        return Err(error_with_path(path)(io::Error::other(reason)));
    }
    Ok(())
}

/// Returns a file's modification time in seconds since 1970, or `None` if the file doesn't exist.
fn modification_time(path: &Path) -> io::Result<Option<i64>> {
    match fs::metadata(path).and_then(|metadata| metadata.modified()) {
        Ok(time) => {
            let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
            Ok(seconds.try_into().ok())
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error_with_path(path)(error)),
    }
}

/// Sets a file's modification time, and creates the file if it is missing.
fn set_modification_time(path: &Path, time: SystemTime) -> io::Result<()> {
    File::options().append(true).create(true).open(path)?.set_modified(time)
}
