//! Keeps a deployment's uploads in a folder: `record.json`, and `DIGEST.wasm` for each release in that.
//!
//! The code is on disk before the record names it, and each file is replaced in one step. So a crash
//! at any point leaves the old state or the new.
//!
//! A *deployment* holds the versions of one WebAssembly module, and a *release* is an uploaded version.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use ccrt_api::digest_of;
use ccrt_system::files::{error_with_path, replace_private_file, sync_folder};

use crate::record::{DeploymentRecord, FORMAT};

const RECORD_FILE: &str = "record.json";

/// The storage on disk for one deployment's record and uploaded code.
pub(crate) struct UploadStorage {
    /// The folder of the files. With `None`, nothing is written, and uploads last until the process ends.
    pub(crate) folder: Option<PathBuf>,
}

impl UploadStorage {
    /// Reads the record. A missing one is empty, a damaged one is set aside, and one of a later format is an error.
    pub(crate) fn read_record(&self) -> io::Result<DeploymentRecord> {
        let Some(folder) = &self.folder else { return Ok(DeploymentRecord::default()) };
        let file = folder.join(RECORD_FILE);
        let bytes = match fs::read(&file) {
            Ok(bytes) => bytes,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(DeploymentRecord::default());
            }
            Err(error) => return Err(error),
        };

        // The format is checked first, because a later one may look damaged to this build.
        if let Ok(json) = serde_json::from_slice::<serde_json::Value>(&bytes)
            && let Some(format) = json["format"].as_u64()
            && format > u64::from(FORMAT)
        {
            return Err(io::Error::other(format!("{} has format {format}, from a later release", file.display())));
        }
        match serde_json::from_slice(&bytes) {
            Ok(record) => Ok(record),
            Err(error) => {
                let aside = file.with_added_extension("damaged");
                tracing::error!("{} is damaged, and is kept as {}: {error}", file.display(), aside.display());
                fs::rename(&file, aside)?;
                Ok(DeploymentRecord::default())
            }
        }
    }

    pub(crate) fn write_record(&self, record: &DeploymentRecord) -> io::Result<()> {
        let record = DeploymentRecord { format: FORMAT, ..record.clone() };
        self.replace_file(RECORD_FILE, &serde_json::to_vec_pretty(&record)?)
    }

    /// Reads a release's code, and checks it against its digest.
    pub(crate) fn read_code(&self, digest: &str) -> io::Result<Vec<u8>> {
        let folder = self.folder.as_ref().ok_or(ErrorKind::NotFound)?;
        let code = fs::read(folder.join(ccrt_system::escape_file_name(&format!("{digest}.wasm"))))?;
        if digest_of(&code) != digest {
            return Err(io::Error::other("it is damaged"));
        }
        Ok(code)
    }

    pub(crate) fn write_code(&self, digest: &str, code: &[u8]) -> io::Result<()> {
        self.replace_file(&format!("{digest}.wasm"), code)
    }

    /// Deletes the code that `record` doesn't name, and the temporary files that a crash has left.
    pub(crate) fn delete_unused_files(&self, record: &DeploymentRecord) {
        let Some(folder) = &self.folder else { return };
        let Ok(entries) = fs::read_dir(folder) else { return };
        for entry in entries.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_unused_code = match name.strip_suffix(".wasm") {
                Some(digest) => !record.releases().any(|release| release.digest == digest),
                None => false,
            };
            if is_unused_code || name.starts_with(".tmp") {
                // After a failure, the next change tries again.
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn replace_file(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        replace_private_file(&folder.join(name), content).map_err(error_with_path(folder))?;
        sync_folder(folder)
    }
}
