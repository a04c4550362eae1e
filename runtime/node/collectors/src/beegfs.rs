//! The collectors `beegfs_meta` and `beegfs_storage`, which report the operations on the servers of BeeGFS On Demand.
//!
//! A round is one call of the collector.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use std::sync::Arc;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration};
use ccrt_message::{Number, Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::files::parse_finite;
use crate::mounts::{RawExcludedFilesystemConfig, read_mounts};
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory, canonical_name};

/// The constants that differ between the collector for metadata servers and the one for storage servers.
struct BeegfsServerKind {
    /// The value of the meta entry `source`.
    source: &'static str,
    /// The value of the meta entry `group`.
    group: &'static str,
    /// The argument of `beegfs-ctl` that selects these servers.
    node_type_argument: &'static str,
    metric_prefix: &'static str,
    /// The names of the servers' operations, separated by blanks.
    operations: &'static str,
}

const METADATA_SERVERS: BeegfsServerKind = BeegfsServerKind {
    source: "BeegfsMetaCollector",
    group: "BeegfsMeta",
    node_type_argument: "--nodetype=meta",
    metric_prefix: "beegfs_cmeta_",
    operations: "sum ack close entInf fndOwn mkdir create rddir refrEn mdsInf rmdir rmLnk mvDirIns mvFiIns open ren \
        sChDrct sAttr sDirPat stat statfs trunc symlnk unlnk lookLI statLI revalLI openLI createLI hardlnk flckAp \
        flckEn flckRg dirparent listXA getXA rmXA setXA mirror",
};

const STORAGE_SERVERS: BeegfsServerKind = BeegfsServerKind {
    source: "BeegfsStorageCollector",
    group: "BeegfsStorage",
    node_type_argument: "--nodetype=storage",
    metric_prefix: "beegfs_cstorage_",
    operations: "sum ack sChDrct getFSize sAttr statfs trunc close fsync ops-rd MiB-rd/s ops-wr MiB-wr/s gendbg \
        hrtbeat remNode storInf unlnk",
};

/// The options of the collector `beegfs_meta`, as written in the configuration file.
///
/// The collector reports the operations on the metadata servers of each BeeGFS On Demand mount, summed over its
/// clients.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct BeegfsMetaConfig(RawBeegfsConfig);

/// The options of the collector `beegfs_storage`, as written in the configuration file.
///
/// The collector reports the operations on the storage servers of each BeeGFS On Demand mount, summed over its clients.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct BeegfsStorageConfig(RawBeegfsConfig);

/// The options that `beegfs_meta` and `beegfs_storage` share, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct RawBeegfsConfig {
    /// The names of the metrics to leave out, with or without their prefix. The metric `other` reports their sum.
    exclude_metrics: Vec<Located<String>>,
    /// The time after which a run of `beegfs-ctl` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// The path of the program `beegfs-ctl`. By default it is looked up in `PATH`.
    beegfs_path: NonEmpty<String>,
    #[serde(rename = "$flatten_excluded_filesystems")]
    #[schemars(flatten)]
    excluded_filesystems: RawExcludedFilesystemConfig,
}

impl NativeCollectorConfig for BeegfsMetaConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        Ok(Box::new(BeegfsCollector::new(self.0, METADATA_SERVERS, host)))
    }
}

impl NativeCollectorConfig for BeegfsStorageConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        Ok(Box::new(BeegfsCollector::new(self.0, STORAGE_SERVERS, host)))
    }
}

/// The collector that runs `beegfs-ctl --clientstats`, for one kind of server.
struct BeegfsCollector {
    host: Arc<Host>,
    servers: BeegfsServerKind,
    beegfs_ctl: ExternalProgram,
    factory: SeriesFactory,
    /// A metric for each operation. If any is excluded, the metric `other` follows, for the sum of the excluded ones.
    metric_names: Vec<String>,
    excluded_mount_points: Vec<String>,
    /// Each mount's series, in the order of `metric_names`. `None` stands for a metric that isn't sent.
    series: DeviceMap<Vec<Option<Series>>>,
}

impl Collector for BeegfsCollector {
    /// A round without mounts is no error, since these file systems exist only for the length of a job.
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut failure = FirstFailure::default();
        for mount_point in self.mount_points()? {
            failure.check(self.report_mount(&mount_point, round));
        }
        self.series.end_round();
        failure.into_result()
    }

    fn probe(&mut self) -> Result<(), CollectError> {
        if self.mount_points()?.is_empty() {
            return Err(CollectError::new("no BeeGFS On Demand file system is mounted"));
        }
        self.collect(&mut CollectorRound::now())
    }
}

impl BeegfsCollector {
    fn new(raw_config: RawBeegfsConfig, servers: BeegfsServerKind, host: Arc<Host>) -> Self {
        let prefix = servers.metric_prefix;
        let operations = servers.operations.split(' ').chain(["other"]);
        let mut metric_names: Vec<_> = operations.map(|operation| format!("{prefix}{operation}")).collect();

        let factory = SeriesFactory::new(servers.source, servers.group);
        let factory = factory.excluding_with_prefix(&raw_config.exclude_metrics, prefix, &metric_names);
        let needs_other = metric_names.iter().any(|name| factory.is_excluded(name));
        if !needs_other {
            metric_names.pop();
        }

        let beegfs_ctl = ExternalProgram::new("beegfs-ctl", timeout_or_default(raw_config.timeout));
        Self {
            host,
            servers,
            beegfs_ctl: beegfs_ctl.with_configured_path(raw_config.beegfs_path),
            factory,
            metric_names,
            excluded_mount_points: raw_config.excluded_filesystems.into_list(),
            series: DeviceMap::default(),
        }
    }

    /// Returns the mount points of BeeGFS On Demand that aren't excluded.
    fn mount_points(&self) -> Result<Vec<String>, CollectError> {
        let mounts = read_mounts(&self.host, |device| device.contains("beegfs_ondemand"))?;
        let mount_points = mounts.into_iter().map(|mount| mount.mount_point);
        Ok(mount_points.filter(|mount_point| !self.excluded_mount_points.contains(mount_point)).collect())
    }

    fn report_mount(&mut self, mount_point: &str, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mount_argument = format!("--mount={mount_point}");
        let arguments = ["--clientstats", self.servers.node_type_argument, &mount_argument, "--allstats"];
        // The program repeats its table until it reads a line.
        let input = "\n";
        let output = self.beegfs_ctl.run_checked(&arguments, input)?;
        let text = output.text();
        let Some(last_sums) = text.lines().rev().find_map(|line| line.strip_prefix("Sum:")) else {
            return Ok(());
        };
        let values = self.parse_sums(last_sums);

        let tags = [NODE_TAG, ("filesystem", mount_point)];
        let mount_series = self.series.mark_present(mount_point, || {
            self.metric_names.iter().map(|name| self.factory.series(name, ValueType::Float, &tags, None)).collect()
        });
        if let Some(mount_series) = mount_series {
            for (series, value) in mount_series.iter().zip(values) {
                round.push(series.as_ref(), Number::Float(value));
            }
        }
        Ok(())
    }

    /// Parses a line such as `12 [sum] 5 [ack]` into a value for each metric. An operation that the line lacks is 0.
    fn parse_sums(&self, line: &str) -> Vec<f64> {
        let mut values = vec![0.0; self.metric_names.len()];
        for entry in line.split(']') {
            if let Some((count, operation)) = entry.split_once('[')
                && let Some(count) = parse_finite(count.trim())
                && let Some(index) = self.metric_index(operation)
            {
                values[index] += count;
            }
        }
        values
    }

    /// Returns the position in `metric_names` of the metric that counts `operation`, or `None` for an unknown one.
    fn metric_index(&self, operation: &str) -> Option<usize> {
        let name = format!("{}{operation}", self.servers.metric_prefix);
        let name = canonical_name(&name);
        if self.factory.is_excluded(name) {
            return Some(self.metric_names.len() - 1);
        }
        self.metric_names.iter().position(|known| known == name)
    }
}
