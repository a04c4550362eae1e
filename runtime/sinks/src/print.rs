//! Solanum's output `print`: service, metric, state, and the whole event in EDN.

use ccrt_config::{Problem, Table};
use ccrt_message::{Batch, Message, Number, SeriesTable, ValueRef};

use crate::encoder::Encoder;
use crate::{Parts, stdout};

struct Print;

pub(crate) fn configure(options: &mut Table<'_>) -> Result<Parts, Problem> {
    Ok((Box::new(Print), stdout::opener(options)?))
}

impl Encoder for Print {
    fn encode(&mut self, batch: &Batch, table: &SeriesTable, out: &mut Vec<u8>) -> usize {
        batch.messages(table).for_each(|message| out.extend_from_slice(line(&message).as_bytes()));
        0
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

fn edn(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Number(Number::Float(value)) => format!("{value:?}"),
        ValueRef::Number(Number::Bool(value)) => value.to_string(),
        ValueRef::Number(integer) => integer.to_i128().to_string(),
        ValueRef::Text(text) => quote(text),
    }
}

fn line(message: &Message) -> String {
    let series = message.series();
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
