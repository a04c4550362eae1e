//! The collector `ibstat`, which reports the bytes and packets of each InfiniBand port.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, Located};
use ccrt_system::{Host, TimeoutGuard};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::collector::{Collector, NativeCollectorConfig};
use crate::counter_metrics::{CounterMetric, CounterReporter, RawTotalAndRateConfig};
use crate::error::{CollectError, FirstFailure};
use crate::files::{list_folder, read_line, read_number};
use crate::round::CollectorRound;
use crate::series::{NODE_TAG, SeriesFactory};

/// The longest wait for one port's counters. The kernel asks the adapter's firmware for each of them.
const PORT_TIMEOUT: Duration = Duration::from_secs(2);

/// The files in a port's folder `counters`, in the order of the columns that [`QUANTITIES`] refers to.
const COUNTER_FILES: [&str; 4] = ["port_rcv_data", "port_xmit_data", "port_rcv_packets", "port_xmit_packets"];

/// The size of the words in which a port counts data.
const BYTES_PER_WORD: u64 = 4;

/// The definition of one quantity of a port, such as the bytes received. It is reported as a total, and as a rate whose
/// name ends in `_bw`.
struct InfinibandQuantity {
    name: &'static str,
    /// The positions in [`COUNTER_FILES`] of the counters to sum.
    columns: Range<usize>,
    /// The number that converts the counters to `unit`.
    factor: u64,
    unit: &'static str,
}

const QUANTITIES: [InfinibandQuantity; 6] = [
    InfinibandQuantity { name: "ib_recv", columns: 0..1, factor: BYTES_PER_WORD, unit: "bytes" },
    InfinibandQuantity { name: "ib_xmit", columns: 1..2, factor: BYTES_PER_WORD, unit: "bytes" },
    InfinibandQuantity { name: "ib_recv_pkts", columns: 2..3, factor: 1, unit: "packets" },
    InfinibandQuantity { name: "ib_xmit_pkts", columns: 3..4, factor: 1, unit: "packets" },
    InfinibandQuantity { name: "ib_total", columns: 0..2, factor: BYTES_PER_WORD, unit: "bytes" },
    InfinibandQuantity { name: "ib_total_pkts", columns: 2..4, factor: 1, unit: "packets" },
];

/// The options of the collector `ibstat`, as written in the configuration file.
///
/// The collector reports the bytes and packets of each InfiniBand port that has an address.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct IbstatConfig {
    #[serde(rename = "$flatten_forms")]
    #[schemars(flatten)]
    forms: RawTotalAndRateConfig,
    /// Also sends the sums of both directions, `ib_total` and `ib_total_pkts`. The default is `false`.
    send_total_values: bool,
    /// The names of the metrics to leave out.
    exclude_metrics: Vec<Located<String>>,
    /// The adapters to leave out, such as `mlx5_0`.
    exclude_devices: Vec<String>,
}

impl NativeCollectorConfig for IbstatConfig {
    fn build(self, host: Arc<Host>) -> Result<Box<dyn Collector>, ConfigError> {
        let mut metrics = Vec::new();
        for InfinibandQuantity { name, columns, factor, unit } in QUANTITIES {
            let is_sum = columns.len() > 1;
            let sends_total = if is_sum { self.send_total_values } else { self.forms.sends_totals() };
            let sends_rate = self.forms.sends_rates() && (self.send_total_values || !is_sum);

            let total = CounterMetric::total(name, columns.clone()).unsigned().with_unit(unit);
            let rate = CounterMetric::rate(format!("{name}_bw"), columns).with_unit(format!("{unit}/sec"));
            metrics.push(total.multiplied_by(factor).enabled_if(sends_total));
            metrics.push(rate.multiplied_by(factor).enabled_if(sends_rate));
        }

        let factory = SeriesFactory::new("InfinibandCollector", "Network");
        let optional_prefix = "";
        Ok(Box::new(IbstatCollector {
            folder: host.path("/sys/class/infiniband"),
            counters: CounterReporter::new(factory, metrics, &self.exclude_metrics, optional_prefix),
            excluded_devices: self.exclude_devices,
            guard: TimeoutGuard::default(),
        }))
    }
}

/// The collector that reads `/sys/class/infiniband`.
struct IbstatCollector {
    folder: PathBuf,
    counters: CounterReporter,
    excluded_devices: Vec<String>,
    /// The guard that runs calls on another thread, and gives up on one that blocks.
    guard: TimeoutGuard,
}

impl Collector for IbstatCollector {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut report = self.counters.begin(round);
        let mut failure = FirstFailure::default();
        for device in list_folder(&self.folder) {
            if self.excluded_devices.contains(&device.name) {
                continue;
            }
            for port in list_folder(&device.path.join("ports")) {
                let reading = match self.guard.call(&device.name, PORT_TIMEOUT, move || read_port(&port.path)) {
                    Ok(Some(reading)) => reading,
                    Ok(None) => continue,
                    Err(blocked) => {
                        failure.record(CollectError::about(&device.name, blocked));
                        continue;
                    }
                };
                let counts = reading.counts.map(|count| failure.check(count));
                let key = format!("{}/{}/{}", device.name, port.name, reading.lid);
                let tags = [NODE_TAG, ("device", &device.name), ("port", &port.name), ("lid", &reading.lid)];
                report.add_device(&key, &tags, &counts);
            }
        }

        failure.into_result()?;
        if report.is_empty() {
            return Err(CollectError::in_file(&self.folder, "there is no InfiniBand port with an address"));
        }
        Ok(())
    }
}

/// The address and the counters of one port.
struct InfinibandPortReading {
    /// The port's local identifier, which is its address in the fabric.
    lid: String,
    /// The result of reading each of [`COUNTER_FILES`].
    counts: [Result<u64, CollectError>; COUNTER_FILES.len()],
}

/// Reads a port's folder. Returns `None` if the port has no address, because it is down or runs Ethernet.
fn read_port(folder: &Path) -> Option<InfinibandPortReading> {
    let lid = read_line(&folder.join("lid")).ok()?;
    if lid == "0x0" {
        return None;
    }
    let counts = COUNTER_FILES.map(|file| read_number(&folder.join("counters").join(file)));
    Some(InfinibandPortReading { lid, counts })
}
