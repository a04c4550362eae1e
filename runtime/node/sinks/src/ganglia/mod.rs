//! Implements the sinks `ganglia` and `libganglia`, which hand metrics to Ganglia's own program or library.

mod library;
mod metric;
mod standard_metrics;

use std::process::Command;
use std::time::Duration;

use ccrt_config::{ConfigError, NonEmpty};
use ccrt_network::excerpt;
use ccrt_system::{CommandLimits, run_command};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decoder::BatchDecoder;
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};
use library::LibgangliaRequest;
pub use library::{GANGLIA_COMMAND, serve_ganglia};
use metric::{GangliaMetric, GangliaNaming};

const COMMAND_LIMITS: CommandLimits = CommandLimits { time: Duration::from_secs(10), output: 1 << 20 };

/// The defaults have no spool (queue on disk). Ganglia's protocol has no timestamps, so old messages would be shown as
/// the present.
const DELIVERY_DEFAULTS: DeliveryDefaults =
    DeliveryDefaults { batch_size: 5000, has_spool: false, ..DeliveryDefaults::NETWORK };

/// The options of the sink `ganglia`, as written in the configuration file. It runs Ganglia's program `gmetric` for
/// each message.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawGmetricSinkConfig {
    /// The program to run. The default is `gmetric` in the search path.
    #[serde(default)]
    gmetric_path: NonEmpty<String>,
    #[serde(rename = "$flatten_common")]
    #[schemars(flatten)]
    common: RawGangliaCommonConfig,
}

/// The options of the sink `libganglia`, as written in the configuration file. It sends each batch to Ganglia through
/// its library.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawLibgangliaSinkConfig {
    /// The library to load. The default is `libganglia.so`, or else `libganglia.so.0`.
    #[serde(default)]
    libganglia_path: String,
    #[serde(rename = "$flatten_common")]
    #[schemars(flatten)]
    common: RawGangliaCommonConfig,
}

/// The options that both sinks for Ganglia have, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawGangliaCommonConfig {
    /// Ganglia's configuration file. The default is /etc/ganglia/gmond.conf.
    gmetric_config: Option<String>,
    /// Another name for `gmetric_config`.
    gmond_config: Option<String>,
    /// The name of the cluster. The default is the name in Ganglia's configuration file.
    #[serde(default)]
    cluster_name: String,
    /// If true, each metric's group is sent. The default is false.
    #[serde(default)]
    add_ganglia_group: bool,
    /// If true, each metric's unit is sent. The default is true for libganglia, and false for ganglia.
    add_units: Option<bool>,
    /// If true, the name includes the type and its id, so that `power` of socket 1 becomes `socket1_power`.
    #[serde(default)]
    add_type_to_name: bool,
    /// If true, a message's tags are sent as the metric's description. The default is false.
    #[serde(default)]
    add_tags_as_desc: bool,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawGmetricSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let path = self.gmetric_path.0.unwrap_or_else(|| "gmetric".into());
        Ok(self.common.into_transport(GangliaBackend::Gmetric { path }))
    }
}

impl RawBuiltinSinkConfig for RawLibgangliaSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        Ok(self.common.into_transport(GangliaBackend::Libganglia { path: self.libganglia_path }))
    }
}

impl RawGangliaCommonConfig {
    fn into_transport(self, backend: GangliaBackend) -> ConfiguredTransport {
        let naming = GangliaNaming {
            cluster: self.cluster_name,
            sends_group: self.add_ganglia_group,
            sends_unit: self.add_units.unwrap_or(matches!(backend, GangliaBackend::Libganglia { .. })),
            adds_type_to_name: self.add_type_to_name,
            sends_tags_as_description: self.add_tags_as_desc,
        };
        let transport = GangliaTransport {
            backend,
            config_path: self.gmetric_config.or(self.gmond_config).filter(|path| !path.is_empty()),
            naming,
            decoder: BatchDecoder::new(self.meta),
            sent_count: 0,
        };
        ConfiguredTransport::for_decoded_messages(transport, DELIVERY_DEFAULTS)
    }
}

/// The part of Ganglia through which a sink sends.
enum GangliaBackend {
    /// The program `gmetric`, which is run once for each metric.
    Gmetric { path: String },
    /// The library, which a child process loads once for each batch. An empty path stands for `libganglia.so`,
    /// or else `libganglia.so.0`.
    Libganglia { path: String },
}

/// Converts messages to Ganglia's metrics, and passes those to a child process.
struct GangliaTransport {
    backend: GangliaBackend,
    /// The path of `gmond.conf`. `None` means Ganglia's default.
    config_path: Option<String>,
    naming: GangliaNaming,
    decoder: BatchDecoder<GangliaMetric>,
    /// The number of metrics of the batch in progress that `gmetric` has sent. A retry skips them.
    sent_count: usize,
}

impl SinkTransport for GangliaTransport {
    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut metrics = Vec::new();
        let left_out_count = self.decoder.decode(
            batch,
            |series| self.naming.describe(series),
            |series_metric, message| {
                let Some(metric) = series_metric.with_value_of(message) else { return false };
                metrics.push(metric);
                true
            },
        );

        match &self.backend {
            GangliaBackend::Gmetric { path } => {
                for metric in metrics.iter().skip(self.sent_count) {
                    run_gmetric(path, self.config_path.as_deref(), metric)?;
                    self.sent_count += 1;
                }
                self.sent_count = 0;
            }
            GangliaBackend::Libganglia { path } => {
                let request = LibgangliaRequest { library: path.clone(), config: self.config_path.clone(), metrics };
                run_libganglia_process(&request)?;
            }
        }

        let reason = "Ganglia takes only the field \"value\", of messages that fit a datagram";
        Ok(RefusedMessages::new(left_out_count, reason))
    }
}

fn run_gmetric(program: &str, config_path: Option<&str>, metric: &GangliaMetric) -> Result<(), TransportError> {
    let mut command = Command::new(program);
    if let Some(config_path) = config_path {
        command.arg(format!("--conf={config_path}"));
    }
    metric.add_gmetric_arguments(&mut command);
    run_to_success(program, command, b"")
}

/// Runs this binary as a child process, which loads libganglia and sends the metrics of `request`.
fn run_libganglia_process(request: &LibgangliaRequest) -> Result<(), TransportError> {
    let input = serde_json::to_vec(request).map_err(TransportError::outage)?;
    let mut command = Command::new("/proc/self/exe");
    command.arg(GANGLIA_COMMAND);
    run_to_success("libganglia", command, &input)
}

/// Runs `command` with `input` on its stdin. Any failure is an outage whose reason starts with `name`.
fn run_to_success(name: &str, command: Command, input: &[u8]) -> Result<(), TransportError> {
    let output = run_command(command, input, COMMAND_LIMITS)
        .map_err(|error| TransportError::outage(format!("{name}: {error}")))?;
    if output.status.success() {
        return Ok(());
    }
    let printed = [output.stderr.as_bytes(), &output.stdout].join(&b'\n');
    Err(TransportError::outage(format!("{name}: {}: {}", output.status, excerpt(&printed))))
}
