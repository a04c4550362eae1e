//! The archive's layout as files, which folders and buckets share.

use super::{ArchiveKey, Backend, Data};
use crate::{Result, check_name};

pub(super) const META: &str = "meta.json";
const PLAIN: &str = "data.json";
const COMPRESSED: &str = "data.json.gz";
const VERSION: &str = "version.txt";

/// Files, by paths with slashes.
pub(crate) trait Objects: Send + Sync {
    fn get(&self, path: &str) -> Result<Option<Vec<u8>>>;
    /// In one step, and for good.
    fn put(&self, path: &str, content: &[u8]) -> Result<()>;
    /// What isn't there is no error.
    fn delete(&self, path: &str) -> Result<()>;
    /// The names at the top that may be folders.
    fn folders(&self) -> Result<Vec<String>>;
    /// The paths of all files that have this name.
    fn find(&self, name: &str) -> Result<Vec<String>>;
}

pub(super) struct Tree(pub(super) Box<dyn Objects>);

fn key_of(path: &str) -> Option<ArchiveKey> {
    let [cluster, thousands, rest, start, META] = path.split('/').collect::<Vec<_>>()[..] else { return None };
    let job_id = thousands.parse::<i64>().ok()?.checked_mul(1000)?.checked_add(rest.parse().ok()?)?;
    check_name("cluster", cluster).ok()?;
    Some(ArchiveKey { cluster: cluster.into(), job_id, start_time: start.parse().ok()? })
}

impl Backend for Tree {
    fn version(&self) -> Result<Option<String>> {
        Ok(self.0.get(VERSION)?.map(|text| String::from_utf8_lossy(&text).into_owned()))
    }

    fn set_version(&self, version: &str) -> Result<()> {
        self.0.put(VERSION, format!("{version}\n").as_bytes())
    }

    fn clusters(&self) -> Result<Vec<(String, Vec<u8>)>> {
        let mut names = self.0.folders()?;
        names.retain(|name| check_name("cluster", name).is_ok() && name != "lost+found");
        names.sort_unstable();
        let read = |name: String| Ok(self.0.get(&format!("{name}/cluster.json"))?.map(|text| (name, text)));
        names.into_iter().map(read).filter_map(Result::transpose).collect()
    }

    fn put_cluster(&self, name: &str, text: &[u8]) -> Result<()> {
        self.0.put(&format!("{name}/cluster.json"), text)
    }

    fn keys(&self) -> Result<Vec<ArchiveKey>> {
        let parse = |path: &String| {
            key_of(path).or_else(|| {
                tracing::warn!("{path} isn't where a job would be");
                None
            })
        };
        Ok(self.0.find(META)?.iter().filter_map(parse).collect())
    }

    fn meta(&self, key: &ArchiveKey) -> Result<Option<Vec<u8>>> {
        self.0.get(&format!("{key}/{META}"))
    }

    fn data(&self, key: &ArchiveKey) -> Result<Option<Data>> {
        let read = |name| {
            self.0
                .get(&format!("{key}/{name}"))
                .transpose()
                .map(|bytes| bytes.map(|bytes| Data { bytes, is_compressed: name == COMPRESSED }))
        };
        read(COMPRESSED).or_else(|| read(PLAIN)).transpose()
    }

    /// A job exists once it has its `meta.json`, so that comes last.
    fn put(&self, key: &ArchiveKey, meta: &[u8], data: Option<&Data>) -> Result<()> {
        if let Some(data) = data {
            let (name, other) = if data.is_compressed { (COMPRESSED, PLAIN) } else { (PLAIN, COMPRESSED) };
            self.0.put(&format!("{key}/{name}"), &data.bytes)?;
            self.0.delete(&format!("{key}/{other}"))?;
        }
        self.0.put(&format!("{key}/{META}"), meta)
    }

    fn delete(&self, key: &ArchiveKey) -> Result<()> {
        [META, PLAIN, COMPRESSED].into_iter().try_for_each(|name| self.0.delete(&format!("{key}/{name}")))
    }
}
