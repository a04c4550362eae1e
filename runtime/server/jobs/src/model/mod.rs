//! Jobs, clusters, node states and metric data, with the names that ClusterCockpit's JSON gives them.

mod cluster;
mod cluster_file;
mod clusters;
mod data;
mod footprint;
mod job;
mod job_json;
mod keywords;
mod names;
mod node;
mod unit;

pub use cluster::{Accelerator, Cluster, MetricConfig, MetricOverride, NodeTopology, SubCluster};
pub use clusters::Clusters;
pub(crate) use data::count_values;
pub use data::{JobData, JobMetric, JobSeries, SeriesStatistics, StatisticsSeries, round_metric_value};
pub use job::{Job, JobResource, JobStatistics, JobTag, monitoring};
pub(crate) use job_json::{MAX_TAGS_PER_JOB, check_time};
pub use keywords::{
    EnergyKind, FootprintStatistic, JobSharing, JobState, MetricScope, MonitoringHealth, SchedulerState,
    ScopeAggregation,
};
pub use names::check_file_name;
pub use node::{NodeRecord, NodeStateRecord};
pub use unit::{MetricUnit, PeakRate};
