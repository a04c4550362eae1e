//! Jobs, clusters and metric data, with the names that ClusterCockpit's JSON gives them.

mod cluster;
mod clusters;
mod data;
mod job;
mod keywords;
mod summary;
mod unit;

pub use cluster::{Accelerator, Cluster, MetricConfig, MetricOverride, NodeTopology, SubCluster};
pub use clusters::Clusters;
pub(crate) use data::count_values;
pub use data::{JobData, JobMetric, JobSeries, SeriesStatistics, StatisticsSeries, round};
pub use job::{Job, JobResource, JobStatistics, JobTag, check_name, monitoring};
pub(crate) use job::{MAX_TAGS, check_time};
pub use keywords::{Aggregation, EnergyKind, Health, JobState, SchedulerState, Scope, Shared, Statistic};
pub use unit::{MetricUnit, PeakRate};
