//! The bridges: receivers that bring in another database's metrics under ClusterCockpit's names.

pub(crate) mod flux;
pub(crate) mod fuzzing;
mod metric;
pub(crate) mod promql;
mod queries;
pub(crate) mod remote_write;
mod tags;
