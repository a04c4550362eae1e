//! Keeps an archive as a tree of files, with the same layout in a folder and in a bucket.
//!
//! ```text
//! version.txt
//! CLUSTER/cluster.json
//! CLUSTER/1234/005/START_TIME/meta.json
//! CLUSTER/1234/005/START_TIME/data.json or data.json.gz
//! ```

use ccrt_database::Result;

use super::backend::{ArchiveBackend, ClusterFile};
use super::file_storage::FileStorage;
use super::key::ArchiveKey;
use super::series::ArchivedSeries;
use crate::model::check_file_name;

pub(super) const META_FILE: &str = "meta.json";
const PLAIN_DATA_FILE: &str = "data.json";
const COMPRESSED_DATA_FILE: &str = "data.json.gz";
const VERSION_FILE: &str = "version.txt";

/// The storage of a job archive as a tree of files, in a folder or a bucket.
pub(super) struct FileArchiveBackend {
    files: Box<dyn FileStorage>,
}

impl FileArchiveBackend {
    pub(super) fn new(files: Box<dyn FileStorage>) -> Self {
        Self { files }
    }
}

impl ArchiveBackend for FileArchiveBackend {
    fn version(&self) -> Result<Option<String>> {
        let content = self.files.read(VERSION_FILE)?;
        Ok(content.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn set_version(&self, version: &str) -> Result<()> {
        self.files.write(VERSION_FILE, format!("{version}\n").as_bytes())
    }

    fn cluster_files(&self) -> Result<Vec<ClusterFile>> {
        let mut names = self.files.top_level_names()?;
        names.retain(|name| check_file_name("cluster", name).is_ok() && name != "lost+found");
        names.sort_unstable();

        let mut cluster_files = Vec::new();
        for name in names {
            if let Some(content) = self.files.read(&format!("{name}/cluster.json"))? {
                cluster_files.push(ClusterFile { name, content });
            }
        }
        Ok(cluster_files)
    }

    fn put_cluster(&self, name: &str, content: &[u8]) -> Result<()> {
        self.files.write(&format!("{name}/cluster.json"), content)
    }

    fn job_keys(&self) -> Result<Vec<ArchiveKey>> {
        let mut keys = Vec::new();
        for path in self.files.find_files(META_FILE)? {
            let (folder, _file_name) = path.rsplit_once('/').unwrap_or_default();
            match ArchiveKey::from_folder(folder) {
                Some(key) => keys.push(key),
                None => tracing::warn!("{path} isn't where a job would be"),
            }
        }
        Ok(keys)
    }

    fn meta_json(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>> {
        self.files.read(&format!("{key}/{META_FILE}"))
    }

    fn series(&self, key: &ArchiveKey) -> Result<Option<ArchivedSeries>> {
        if let Some(bytes) = self.files.read(&format!("{key}/{COMPRESSED_DATA_FILE}"))? {
            return Ok(Some(ArchivedSeries { bytes, is_compressed: true }));
        }
        let plain = self.files.read(&format!("{key}/{PLAIN_DATA_FILE}"))?;
        Ok(plain.map(|bytes| ArchivedSeries { bytes, is_compressed: false }))
    }

    fn put_job(&self, key: &ArchiveKey, meta_json: &[u8], series: Option<&ArchivedSeries>) -> Result<()> {
        if let Some(series) = series {
            let new_file = if series.is_compressed { COMPRESSED_DATA_FILE } else { PLAIN_DATA_FILE };
            let stale_file = if series.is_compressed { PLAIN_DATA_FILE } else { COMPRESSED_DATA_FILE };
            self.files.write(&format!("{key}/{new_file}"), &series.bytes)?;
            self.files.delete(&format!("{key}/{stale_file}"))?;
        }
        // A job exists once it has its `meta.json`, so that file is written last and deleted first.
        self.files.write(&format!("{key}/{META_FILE}"), meta_json)
    }

    fn delete_job(&self, key: &ArchiveKey) -> Result<()> {
        for file in [META_FILE, PLAIN_DATA_FILE, COMPRESSED_DATA_FILE] {
            self.files.delete(&format!("{key}/{file}"))?;
        }
        Ok(())
    }
}
