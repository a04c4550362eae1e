//! The samples in memory. Nothing in this module does I/O.
//!
//! A [`HostTree`] has a [`StoredHost`] for each host of each cluster, and a host's lock guards its
//! [`HostSeries`]. Each series is identified by a metric and a [`LevelPath`], such as `hwthread12`.
//!
//! A series stores values but no timestamps. Its [`TimeGrid`] divides time into numbered *slots*, one
//! for each period of the metric, and a sample goes into the nearest slot. Consecutive slots form a
//! [`SeriesChunk`], which is *open* (a plain array) while it is written to, and *closed* (compressed)
//! afterwards.

mod chunk;
mod codec;
mod host;
mod names;
mod series;
mod time;
mod tree;

pub(crate) use chunk::SeriesChunk;
pub(crate) use host::{HostSeries, NO_POSITION_HINT};
pub(crate) use names::{HostName, LevelPath, NameInterner, StoredSeriesKey, TreeLevel, check_name};
pub(crate) use series::ChunkedSeries;
pub(crate) use time::{ALL_TIME, MAX_STEP, StoredSample, TimeExtent, TimeGrid, is_valid_step};
pub(crate) use tree::{HostTree, StoredHost};
