//! The sinks `ganglia` and `libganglia`, which hand metrics to Ganglia's own code.

mod library;
mod metric;

use std::process::Command;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::excerpt;
use ccrt_system::{CommandLimits, CommandOutput, run_command};

use crate::delivery::Defaults;
use crate::transport::{Decoder, Failure, Kind, Parcel, RefusedMessages, Transport};
pub use library::{GANGLIA_COMMAND, serve_ganglia};
use metric::{Metric, Naming};

const LIMITS: CommandLimits = CommandLimits { time: Duration::from_secs(10), output: 1 << 20 };

enum Sender {
    /// The program `gmetric`, once for each metric.
    Program(String),
    /// This program with the library loaded, once for each batch.
    Library(String),
}

struct Ganglia {
    sender: Sender,
    config: Option<String>,
    naming: Naming,
    decoder: Decoder<Metric>,
    /// Of the parcel in progress.
    sent: usize,
}

pub(crate) fn configure_gmetric(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let path = options.optional("gmetric_path")?.filter(|path: &String| !path.is_empty());
    configure(options, Sender::Program(path.unwrap_or_else(|| "gmetric".into())))
}

pub(crate) fn configure_library(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let path = options.or_default("libganglia_path")?;
    configure(options, Sender::Library(path))
}

fn configure(options: &mut ObjectReader<'_>, sender: Sender) -> Result<Kind, ConfigError> {
    let config = options.optional::<String>("gmetric_config")?.or(options.optional("gmond_config")?);
    let ganglia = Ganglia {
        config: config.filter(|path| !path.is_empty()),
        naming: Naming::read(options, matches!(sender, Sender::Library(_)))?,
        decoder: Decoder::read(options)?,
        sender,
        sent: 0,
    };
    // Ganglia's protocol has no time, so a backlog would be shown as the present.
    Ok(Kind::of_messages(ganglia, Defaults { batch_size: 5000, spools: false, ..Defaults::NETWORK }))
}

impl Transport for Ganglia {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut metrics = Vec::new();
        let left_out = self.decoder.decode(
            parcel,
            |series| self.naming.metric(series),
            |metric, message| metric.with_value_of(message).map(|metric| metrics.push(metric)).is_some(),
        );
        match &self.sender {
            Sender::Program(path) => {
                for metric in metrics.iter().skip(self.sent) {
                    let mut gmetric = Command::new(path);
                    gmetric.args(self.config.iter().map(|path| format!("--conf={path}"))).args(metric.arguments());
                    run(path, gmetric, b"")?;
                    self.sent += 1;
                }
                self.sent = 0;
            }
            Sender::Library(path) => {
                let mut helper = Command::new("/proc/self/exe");
                helper.arg(GANGLIA_COMMAND);
                let request = library::Request { library: path.clone(), config: self.config.clone(), metrics };
                run("libganglia", helper, &serde_json::to_vec(&request).map_err(Failure::outage)?)?;
            }
        }
        Ok(RefusedMessages::because(
            left_out,
            "Ganglia takes only the field \"value\", of messages that fit a datagram",
        ))
    }
}

fn run(name: &str, command: Command, input: &[u8]) -> Result<(), Failure> {
    match run_command(command, input, LIMITS) {
        Ok(CommandOutput { status, .. }) if status.success() => Ok(()),
        Ok(CommandOutput { status, stdout, stderr }) => {
            Err(Failure::outage(format!("{name}: {status}: {}", excerpt(&[stderr.as_bytes(), &stdout].join(&b'\n')))))
        }
        Err(error) => Err(Failure::outage(format!("{name}: {error}"))),
    }
}
