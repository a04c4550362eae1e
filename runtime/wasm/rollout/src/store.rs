//! One module's folder: `record.json`, and `DIGEST.wasm` for each release that it names.
//!
//! The code is on disk before the record names it, and each file is replaced in one step. So a crash
//! at any point leaves the old state or the new.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use ccrt_api::digest_of;
use ccrt_system::files::{about, replace_private_file, sync_folder};

use crate::record::{FORMAT, Record};

const RECORD: &str = "record.json";

/// Without a folder, uploads last until the agent ends.
pub(crate) struct Store(pub(crate) Option<PathBuf>);

impl Store {
    /// A damaged record is set aside. One from a later release is an error.
    pub(crate) fn read_record(&self) -> io::Result<Record> {
        let Some(file) = self.0.as_ref().map(|folder| folder.join(RECORD)) else { return Ok(Record::default()) };
        let bytes = match fs::read(&file) {
            Err(error) if [ErrorKind::NotFound, ErrorKind::NotADirectory].contains(&error.kind()) => {
                return Ok(Record::default());
            }
            read => read?,
        };
        let format = serde_json::from_slice::<serde_json::Value>(&bytes).ok().and_then(|json| json["format"].as_u64());
        if let Some(format) = format.filter(|&format| format > FORMAT.into()) {
            return Err(io::Error::other(format!("{} has format {format}, from a later release", file.display())));
        }
        serde_json::from_slice(&bytes).or_else(|error| {
            let aside = file.with_added_extension("damaged");
            tracing::error!("{} is damaged, and is kept as {}: {error}", file.display(), aside.display());
            fs::rename(&file, aside).map(|()| Record::default())
        })
    }

    pub(crate) fn write_record(&self, record: &Record) -> io::Result<()> {
        self.replace(RECORD, &serde_json::to_vec_pretty(&Record { format: FORMAT, ..record.clone() })?)
    }

    /// Deletes the code that the record doesn't name, and what a crash has left.
    pub(crate) fn prune(&self, record: &Record) {
        for entry in self.0.iter().flat_map(fs::read_dir).flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_unused = |digest| record.releases().all(|release| release.digest != digest);
            if name.starts_with(".tmp") || name.strip_suffix(".wasm").is_some_and(is_unused) {
                // The next change tries again.
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    pub(crate) fn read_code(&self, digest: &str) -> io::Result<Vec<u8>> {
        let name = ccrt_system::file_name(&format!("{digest}.wasm"));
        let code = fs::read(self.0.as_ref().ok_or(ErrorKind::NotFound)?.join(name))?;
        if digest_of(&code) == digest { Ok(code) } else { Err(io::Error::other("it is damaged")) }
    }

    pub(crate) fn write_code(&self, digest: &str, code: &[u8]) -> io::Result<()> {
        self.replace(&format!("{digest}.wasm"), code)
    }

    fn replace(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let Some(folder) = &self.0 else { return Ok(()) };
        replace_private_file(&folder.join(name), content).map_err(about(folder))?;
        sync_folder(folder)
    }
}
