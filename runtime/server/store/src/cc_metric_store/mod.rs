//! Reads and writes the checkpoint files of cc-metric-store, so that a site can switch in both directions.
//!
//! cc-metric-store is the ClusterCockpit program that this store replaces. It has a folder `CLUSTER/HOST/` for
//! each host. The folder holds the log `current.wal`, and *checkpoints*: files with the values of a span of time,
//! named `FROM.bin` or `FROM.json` after the time at which they begin.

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
