//! Implements Solanum's output `print`, whose lines have the service, the metric, the state and the whole event.
//!
//! Solanum is a monitoring daemon, written in Clojure, that ccrt can replace. It calls a message an event, and writes
//! it in EDN, which is Clojure's notation for data.

use std::io;

use ccrt_config::ConfigError;
use ccrt_message::{Message, Series};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::decoder::BatchDecoder;
use crate::edn;
use crate::policy::DeliveryDefaults;
use crate::sink_type::{ConfiguredTransport, RawBuiltinSinkConfig, RawMetaAsTagsConfig};
use crate::stdout::{FileTransport, RawOutputFileConfig};
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// The options of the sink `print`, as written in the configuration file. It writes each message as a line, in the form
/// that the monitoring daemon Solanum prints.
#[derive(Deserialize, JsonSchema)]
pub(crate) struct RawPrintSinkConfig {
    #[serde(rename = "$flatten_file")]
    #[schemars(flatten)]
    file: RawOutputFileConfig,
    #[serde(rename = "$flatten_meta")]
    #[schemars(flatten)]
    meta: RawMetaAsTagsConfig,
}

impl RawBuiltinSinkConfig for RawPrintSinkConfig {
    fn into_transport(self) -> Result<ConfiguredTransport, ConfigError> {
        let transport = PrintTransport { file: FileTransport::new(self.file), decoder: BatchDecoder::new(self.meta) };
        Ok(ConfiguredTransport::for_decoded_messages(transport, DeliveryDefaults::LOCAL))
    }
}

/// Converts messages to Solanum's lines, and writes those to a file.
struct PrintTransport {
    file: FileTransport,
    decoder: BatchDecoder<Series>,
}

impl SinkTransport for PrintTransport {
    fn open(&mut self) -> io::Result<()> {
        self.file.open()
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        let mut text = String::new();
        let unreadable_count = self.decoder.decode(batch, Series::clone, |series, message| {
            text += &format_line(series, message);
            true
        });
        self.file.write(text.as_bytes())?;
        Ok(RefusedMessages::new(unreadable_count, "their lines don't read back"))
    }
}

/// Returns the line for one message. Solanum calls the message's name its service, and the field `value` its metric.
fn format_line(series: &Series, message: &Message) -> String {
    let metric = match message.fields().find(|(key, _)| *key == "value") {
        Some((_, value)) => edn::format_value(value),
        None => "nil".to_owned(),
    };
    let state = series.tag("state").unwrap_or("--");
    let event = format_event(series, message, &metric);
    format!("{:<40} {metric:>5} ({state}) {event}\n", series.name())
}

/// Returns the whole message as an EDN map. `metric` is the field `value`, in EDN already.
fn format_event(series: &Series, message: &Message, metric: &str) -> String {
    let mut entries = vec![("service", edn::quote(series.name())), ("metric", metric.to_owned())];

    for (key, value) in series.tags() {
        match (key, value) {
            ("type", "node") => {}
            ("hostname", _) => entries.push(("host", edn::quote(value))),
            ("tags", _) => {
                let tags: Vec<_> = value.split(',').map(edn::quote).collect();
                entries.push((key, format!("[{}]", tags.join(" "))));
            }
            _ => entries.push((key, edn::quote(value))),
        }
    }
    for (key, value) in message.fields() {
        if key != "value" {
            entries.push((key, edn::format_value(value)));
        }
    }
    if let Some(ttl) = series.meta_value("ttl") {
        entries.push(("ttl", ttl.to_owned()));
    }
    entries.push(("time", format!("{:.3}", message.time as f64 / 1e9)));

    let pairs: Vec<_> = entries.iter().map(|(key, value)| format!(":{} {value}", key.replace(' ', "-"))).collect();
    format!("{{{}}}", pairs.join(", "))
}
