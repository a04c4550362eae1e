//! Brings each `meta.json` of an older archive to format 3.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::value::{RawValue, to_raw_value};

use super::folder::{Folder, overwrite};
use super::tree::{META, Objects};
use super::{ArchiveLocation, JobArchive, VERSION};
use crate::{Result, ServiceError, Shared, json};

/// The footprint has taken their place.
const RETIRED: [&str; 8] = [
    "mem_used_max",
    "flops_any_avg",
    "mem_bw_avg",
    "load_avg",
    "net_bw_avg",
    "net_data_vol_total",
    "file_bw_avg",
    "file_data_vol_total",
];

/// The migration of an archive in a folder.
pub struct ArchiveMigration {
    archive: JobArchive,
    /// Each job's `meta.json`.
    pub files: Vec<PathBuf>,
}

impl ArchiveMigration {
    /// Finds the jobs, and changes nothing.
    pub fn plan(folder: &Path) -> Result<Self> {
        if !folder.is_dir() {
            return Err(ServiceError::Missing(format!("{} isn't a folder", folder.display())));
        }
        let archive = JobArchive::inspect(&ArchiveLocation::Folder(folder.into()))?;
        let files: Vec<_> = Folder(folder.into()).find(META)?.iter().map(|path| folder.join(path)).collect();
        if files.is_empty() && archive.version()?.is_none() {
            return Err(ServiceError::Missing(format!("{} has neither jobs nor a version.txt", folder.display())));
        }
        Ok(Self { archive, files })
    }

    /// Marks the archive as current. Call it once every file is migrated.
    pub fn finish(self) -> Result<()> {
        match self.archive.version()? {
            Some(VERSION) => Ok(()),
            _ => self.archive.backend.set_version(&VERSION.to_string()),
        }
    }
}

/// Migrates one file, in one step. Returns whether it needed that.
pub fn migrate_file(path: &Path, is_dry_run: bool) -> Result<bool> {
    let Some(migrated) = migrate(&std::fs::read(path)?)? else { return Ok(false) };
    if !is_dry_run {
        overwrite(path, &migrated)?;
    }
    Ok(true)
}

/// The values stay text, so that they are written back exactly.
pub(super) fn fields(meta: &[u8]) -> Result<BTreeMap<String, Box<RawValue>>> {
    serde_json::from_slice(json::strip_byte_order_mark(meta))
        .map_err(|error| ServiceError::invalid("this isn't a JSON object", error))
}

/// Nothing, if it is current.
pub(super) fn migrate(meta: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut fields = fields(meta)?;
    let before: Vec<_> = fields.keys().cloned().collect();
    let start = fields.get("startTime").filter(|time| time.get().parse::<i64>().is_ok()).cloned();
    let start = start.ok_or_else(|| ServiceError::invalid("startTime", "expected seconds since 1970"))?;
    let shared = match fields.remove("exclusive").filter(|_| !fields.contains_key("shared")) {
        Some(number) => serde_json::from_str::<f64>(number.get())
            .ok()
            .filter(|number| number.fract() == 0.0)
            .and_then(|number| Shared::from_exclusive(number as i64)),
        None => Some(Shared::None),
    };
    let shared = shared.ok_or_else(|| ServiceError::invalid("exclusive", "expected 0, 1 or 2"))?;
    let defaults = [
        ("shared", to_raw_value(&shared)?),
        ("submitTime", start),
        ("energy", to_raw_value(&0.0)?),
        ("requestedMemory", to_raw_value(&0)?),
    ];
    for (key, value) in defaults {
        fields.entry(key.into()).or_insert(value);
    }
    fields.retain(|key, _| !RETIRED.contains(&&**key));
    Ok(if fields.keys().eq(&before) { None } else { Some(serde_json::to_vec_pretty(&fields)?) })
}
