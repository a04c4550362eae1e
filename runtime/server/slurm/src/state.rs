//! The last-run file, and the folder beside it.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use ccrt_system::files::{about, replace_file};
use ccrt_system::lock;

/// Of everything in the folder.
const FORMAT: u32 = 1;

pub(crate) struct State {
    pub(crate) folder: PathBuf,
    last_run: PathBuf,
    /// What the last-run file said at the start.
    pub(crate) inherited: Option<i64>,
    /// Up to when each cluster's accounting has been read.
    progress: Mutex<HashMap<String, i64>>,
}

impl State {
    pub(crate) fn open(last_run: &Path) -> io::Result<Self> {
        let folder = last_run.with_added_extension("d");
        let ledgers = folder.join("clusters");
        let format = folder.join("format");
        folder.parent().map_or(Ok(()), fs::create_dir_all).map_err(about(&folder))?;
        // Job scripts may hold their users' secrets.
        DirBuilder::new().recursive(true).mode(0o700).create(&ledgers).map_err(about(&ledgers))?;
        match fs::read_to_string(&format) {
            Ok(found) if found.trim().parse() == Ok(FORMAT) => {}
            Ok(found) => {
                let found = found.trim();
                let reason = format!("this is format {found:.20}, and this version of ccrt reads only {FORMAT}");
                return Err(about(&format)(io::Error::other(reason)));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                replace_file(&format, |file| writeln!(file, "{FORMAT}"))?;
            }
            Err(error) => return Err(about(&format)(error)),
        }
        let inherited = match fs::metadata(last_run).and_then(|file| file.modified()) {
            Ok(time) => time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().try_into().ok(),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(about(last_run)(error)),
        };
        Ok(Self { folder, last_run: last_run.into(), inherited, progress: Mutex::default() })
    }

    pub(crate) fn ledger_of(&self, cluster: &str) -> PathBuf {
        self.folder.join("clusters").join(format!("{cluster}.json"))
    }

    /// Sets the last-run file's time to that of the cluster which is furthest behind.
    pub(crate) fn note_progress(&self, cluster: &str, read_until: i64) -> io::Result<()> {
        let mut progress = lock(&self.progress);
        progress.insert(cluster.into(), read_until);
        let seconds = progress.values().copied().fold(read_until, i64::min).try_into().unwrap_or(0);
        let file = File::options().append(true).create(true).open(&self.last_run);
        file.and_then(|file| file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)))
            .map_err(about(&self.last_run))
    }
}
