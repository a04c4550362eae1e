//! The samples in memory: a tree of hosts, whose series are chunks on a grid. Nothing here does I/O.

mod chunk;
mod codec;
mod host;
mod names;
mod series;
mod tree;

pub(crate) use chunk::{CHUNK_SLOTS, Chunk};
pub(crate) use host::{Contents, NO_HINT};
pub(crate) use names::{HostName, Key, Level, Names, Place, check_name};
pub(crate) use series::{ALL_TIME, Grid, MAX_STEP, Sample, Series};
pub(crate) use tree::{Host, Tree};
