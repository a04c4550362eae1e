//! The receivers that bring another database's metrics under ClusterCockpit's names.

pub(crate) mod flux;
pub(crate) mod fuzzing;
mod mapping;
pub(crate) mod promql;
mod queries;
pub(crate) mod remote_write;
