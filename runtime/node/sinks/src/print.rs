//! Solanum's output `print`: service, metric, state, and the whole event in EDN.

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Number, Series, ValueRef};

use crate::delivery::Defaults;
use crate::stdout::Output;
use crate::transport::{Decoder, Failure, Kind, Parcel, RefusedMessages, Transport};

struct Print {
    output: Output,
    decoder: Decoder<Series>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    Ok(Kind::of_messages(Print { output: Output::read(options)?, decoder: Decoder::read(options)? }, Defaults::LOCAL))
}

impl Transport for Print {
    fn open(&mut self) -> std::io::Result<()> {
        self.output.open()
    }

    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut text = String::new();
        let unreadable = self.decoder.decode(parcel, Series::clone, |series, message| {
            text += &line(series, message);
            true
        });
        self.output.send(&Parcel { lines: text.into(), ..Parcel::default() })?;
        Ok(RefusedMessages::because(unreadable, "their lines don't read back"))
    }
}

fn quote(text: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\\' | '\n' | '\r' | '\t' => character.escape_default().to_string(),
        _ if character.is_control() => format!("\\u{:04x}", u32::from(character)),
        _ => character.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

pub(crate) fn edn(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Number(Number::Float(value)) => format!("{value:?}"),
        ValueRef::Number(Number::Bool(value)) => value.to_string(),
        ValueRef::Number(integer) => integer.to_i128().to_string(),
        ValueRef::Text(text) => quote(text),
    }
}

fn line(series: &Series, message: &Message) -> String {
    let metric = message.fields().find(|field| field.0 == "value").map_or("nil".into(), |field| edn(field.1));
    let mut event = vec![("service", quote(series.name())), ("metric", metric.clone())];
    event.extend(series.tags().filter(|tag| *tag != ("type", "node")).map(|(key, value)| match key {
        "hostname" => ("host", quote(value)),
        "tags" => (key, format!("[{}]", value.split(',').map(quote).collect::<Vec<_>>().join(" "))),
        _ => (key, quote(value)),
    }));
    event.extend(message.fields().filter(|field| field.0 != "value").map(|(key, value)| (key, edn(value))));
    event.extend(series.meta_value("ttl").map(|ttl| ("ttl", ttl.to_owned())));
    event.push(("time", format!("{:.3}", message.time as f64 / 1e9)));
    let event: Vec<_> = event.iter().map(|(key, value)| format!(":{} {value}", key.replace(' ', "-"))).collect();
    format!("{:<40} {metric:>5} ({}) {{{}}}\n", series.name(), series.tag("state").unwrap_or("--"), event.join(", "))
}
