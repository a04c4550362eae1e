//! The collectors `nfs3stat` and `nfs4stat`, which report the calls of each NFS operation since the previous round.
//!
//! A round is one call of the collector.

use std::sync::Arc;
use std::time::Instant;

use ccrt_config::{ConfigError, Located, NonEmpty, PositiveDuration};
use ccrt_message::{Series, ValueType};
use ccrt_system::Host;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter::{MonotonicCounter, signed_count};
use crate::devices::DeviceMap;
use crate::error::CollectError;
use crate::program::{ExternalProgram, timeout_or_default};
use crate::round::CollectorRound;
use crate::series::{ANY_METRIC_NAME, NODE_TAG, SeriesFactory};

/// The options of the collector `nfs3stat`, as written in the configuration file.
///
/// The collector reports the calls of each operation of NFS version 3 since the previous round.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct Nfs3statConfig(RawNfsstatConfig);

/// The options of the collector `nfs4stat`, as written in the configuration file.
///
/// The collector reports the calls of each operation of NFS version 4 since the previous round.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct Nfs4statConfig(RawNfsstatConfig);

/// The options that `nfs3stat` and `nfs4stat` share, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
struct RawNfsstatConfig {
    /// The names of the metrics to leave out. A name may lack the prefix `nfs3_` or `nfs4_`.
    exclude_metrics: Vec<Located<String>>,
    /// The time after which a run of `nfsstat` is killed, as a duration or in seconds. The default is `10s`.
    timeout: Option<PositiveDuration>,
    /// The path of the program `nfsstat`. By default it is looked up in `PATH`.
    nfsstat: NonEmpty<String>,
}

impl NativeCollectorConfig for Nfs3statConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let nfs_version = 3;
        Ok(Box::new(NfsstatCollector::new(self.0, nfs_version)))
    }
}

impl NativeCollectorConfig for Nfs4statConfig {
    fn build(self, _host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let nfs_version = 4;
        Ok(Box::new(NfsstatCollector::new(self.0, nfs_version)))
    }
}

/// The collector that runs `nfsstat`, for one version of the protocol.
struct NfsstatCollector {
    nfsstat: ExternalProgram,
    /// The version as the program writes it: `v3` or `v4`.
    version: String,
    metric_prefix: String,
    factory: SeriesFactory,
    operations: DeviceMap<NfsOperationCounter>,
    /// The moment of the previous round, or `None` before the first.
    previous_round: Option<Instant>,
}

/// The count of the calls of one operation, and the series for its increase.
struct NfsOperationCounter {
    calls: MonotonicCounter,
    /// The series to send, or `None` if the metric is excluded.
    series: Option<Series>,
}

impl Collector for NfsstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        // Differences don't need the time, but the call marks the first round as a baseline: one that has no
        // differences yet.
        round.seconds_since(&mut self.previous_round);
        let result = self.report_operations(round);
        self.operations.end_round();
        result
    }
}

impl NfsstatCollector {
    fn new(raw_config: RawNfsstatConfig, version_number: u32) -> Self {
        let version = format!("v{version_number}");
        let metric_prefix = format!("nfs{version_number}_");
        let factory = SeriesFactory::new(&format!("Nfs{version_number}Collector"), "NFS")
            .with_meta("version", &version)
            .excluding_with_prefix(&raw_config.exclude_metrics, &metric_prefix, ANY_METRIC_NAME);
        let nfsstat = ExternalProgram::new("nfsstat", timeout_or_default(raw_config.timeout))
            .with_configured_path(raw_config.nfsstat);
        Self { nfsstat, version, metric_prefix, factory, operations: DeviceMap::default(), previous_round: None }
    }

    fn report_operations(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let input = "";
        let output = self.nfsstat.run_checked(&["-l", "--all"], input)?;
        let text = output.text();

        // A node that is both a client and a server reports its calls as a client.
        for side in ["client", "server"] {
            let counts: Vec<_> = text.lines().filter_map(|line| parse_line(line, &self.version, side)).collect();
            if counts.is_empty() {
                continue;
            }
            for (operation, count) in counts {
                self.report_operation(side, operation, count, round);
            }
            return Ok(());
        }
        Err(self.nfsstat.error(format_args!("it reports no NFS {} calls", self.version)))
    }

    fn report_operation(&mut self, side: &str, operation: &str, count: u64, round: &mut CollectorRound) {
        let counter = self.operations.mark_present(&format!("{side} {operation}"), || {
            let name = format!("{}{operation}", self.metric_prefix);
            let series = self.factory.series(&name, ValueType::Int, &[NODE_TAG], None);
            NfsOperationCounter { calls: MonotonicCounter::default(), series }
        });
        if let Some(counter) = counter
            && let Some(new_calls) = counter.calls.advance(Some(count))
        {
            round.push(counter.series.as_ref(), signed_count(new_calls));
        }
    }
}

/// Returns the operation and count of a line such as `nfs v3 client getattr: 7`, if it is about `version` and `side`.
fn parse_line<'a>(line: &'a str, version: &str, side: &str) -> Option<(&'a str, u64)> {
    let (label, count) = line.split_once(':')?;
    let mut words = label.split_ascii_whitespace();
    if words.next()? != "nfs" || words.next()? != version || words.next()? != side {
        return None;
    }
    let operation = words.next()?;
    Some((operation, count.trim().parse().ok()?))
}
