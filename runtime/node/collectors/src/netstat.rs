//! The collector `netstat`, which reports the bytes and packets of each network interface.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use ccrt_config::{ConfigError, Entries, Located};
use ccrt_system::Host;
use procfs::FromBufRead;
use procfs::net::InterfaceDeviceStatus;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalAndRateConfig};
use crate::error::CollectError;
use crate::files::{parse_counts, read_text};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The name and unit of each counter's metric, in the order in which [`parse_readings`] returns the counters.
const COUNTERS: [(&str, &str); 4] =
    [("net_bytes_in", "bytes"), ("net_pkts_in", "packets"), ("net_bytes_out", "bytes"), ("net_pkts_out", "packets")];

/// The options of the collector `netstat`, as written in the configuration file.
///
/// The collector reports the bytes and packets that each network interface has received and sent.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct NetstatConfig {
    /// The interfaces to report. The default is all.
    include_devices: Vec<String>,
    /// For a name in `include_devices`, other names that the interface may have. These are reported too.
    interface_aliases: Entries<Vec<String>>,
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalAndRateConfig,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
}

impl NativeCollectorConfig for NetstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut included_interfaces = self.include_devices;
        for (name, aliases) in self.interface_aliases.0 {
            if included_interfaces.contains(&name) {
                included_interfaces.extend(aliases);
            }
        }

        let mut metrics = Vec::new();
        for (column, (name, unit)) in COUNTERS.into_iter().enumerate() {
            let total = CounterMetric::total(name, column..column + 1).with_unit(unit);
            let rate = CounterMetric::rate(format!("{name}_bw"), column..column + 1).with_unit(format!("{unit}/sec"));
            metrics.push(total.enabled_if(self.forms.sends_totals()));
            metrics.push(rate.enabled_if(self.forms.sends_rates()));
        }

        let factory = SeriesFactory::new("NetstatCollector", "Network");
        let optional_prefix = "";
        let counters = CounterReporter::new(factory, metrics, &self.exclude_metrics, optional_prefix);
        Ok(Box::new(NetstatCollector { path: host.path("/proc/net/dev"), counters, included_interfaces }))
    }
}

/// The collector that reads `/proc/net/dev`.
struct NetstatCollector {
    path: PathBuf,
    counters: CounterReporter,
    /// The interfaces to report, with their aliases. An empty list means all.
    included_interfaces: Vec<String>,
}

impl Collector for NetstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        for line in read_text(&self.path)?.lines() {
            // The two lines of headings have no colon.
            let Some((name, columns)) = line.trim_start().rsplit_once(':') else { continue };
            if self.included_interfaces.is_empty() || self.included_interfaces.iter().any(|included| included == name) {
                let tags = [NODE_TAG, ("stype", "network"), ("stype-id", name)];
                report.add_device(name, &tags, &parse_readings(columns));
            }
        }
        if report.is_empty() {
            return Err(CollectError::in_file(&self.path, "it has none of the interfaces in include_devices"));
        }
        Ok(())
    }
}

/// Parses the `columns` that follow an interface's name. A count that the line lacks is `None`.
fn parse_readings(columns: &str) -> [Option<u64>; COUNTERS.len()] {
    // procfs parses only whole files, and gives up at the first bad line. So it gets a file for each interface,
    // with two empty lines for the headings.
    let file = "\n\ninterface: ".as_bytes().chain(columns.as_bytes());
    if let Ok(InterfaceDeviceStatus(interfaces)) = InterfaceDeviceStatus::from_buf_read(file)
        && let Some(status) = interfaces.into_values().next()
    {
        return [status.recv_bytes, status.recv_packets, status.sent_bytes, status.sent_packets].map(Some);
    }

    // procfs refuses the whole line if one of its sixteen columns is missing or malformed.
    // The other counts are still reported.
    // The first eight columns are about receiving, and the next two are the bytes and packets sent.
    let [bytes_in, packets_in, .., bytes_out, packets_out] = parse_counts::<10>(columns.split_ascii_whitespace());
    [bytes_in, packets_in, bytes_out, packets_out]
}
