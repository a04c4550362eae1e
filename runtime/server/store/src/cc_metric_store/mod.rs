//! Reads and writes the checkpoint files of cc-metric-store, so that a site can switch in both directions.
//!
//! cc-metric-store has a folder `CLUSTER/HOST/` for each host. The folder holds checkpoints that are
//! named after the time at which they begin, `FROM.bin` or `FROM.json`, and the log `current.wal`.

mod binary;
mod checkpoint;
mod export;
mod floats;
mod import;
mod imported_files;

pub(crate) use export::{export, mirror_as_json};
pub(crate) use floats::widen_to_f64;
pub(crate) use import::{HostImport, import};
pub(crate) use imported_files::ImportedFiles;
