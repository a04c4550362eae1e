//! The sink `questdb`: line protocol over HTTP, with keys that are valid names of columns.

use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::LineWriter;
use ccrt_message::{Batch, Message, Number, Series, SeriesBuilder, SeriesTable, Value, ValueRef};
use ccrt_network::{Credentials, HostPort};

use crate::delivery::Defaults;
use crate::http::{LINE_PROTOCOL, Post};
use crate::transport::{Decoder, Failure, Kind, Parcel, RefusedMessages, Transport};

struct QuestDb {
    post: Post,
    decoder: Decoder<Series>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Kind, ConfigError> {
    let address = HostPort::read(options, "address", (Some("localhost"), Some(9000)))?;
    let mut url = address.url(options.or_default("use_tls")?).map_err(|reason| options.node().key_problem(reason))?;
    url.set_path("write");
    url.set_query(Some("precision=n"));
    let credentials = Credentials::read(options, "bearer_token")?;
    let defaults = Defaults {
        batch_size: options.count("auto_flush_rows", 75_000)?,
        flush_delay: options.time_limit("auto_flush_interval", Duration::from_secs(5))?,
        ..Defaults::NETWORK
    };
    let post = Post::read(options, url, credentials, LINE_PROTOCOL, Duration::from_secs(10))?;
    Ok(Kind::of_messages(QuestDb { post, decoder: Decoder::read(options)? }, defaults))
}

/// As the reference names them, so that its tables go on.
fn column(key: &str) -> String {
    key.replace("-id", "ID").replace('-', "_")
}

fn row(series: &Series, message: &Message) -> Option<Message> {
    let mut builder = SeriesBuilder::new(series.name());
    series.tags().fold(&mut builder, |builder, (key, value)| builder.tag(&column(key), value));
    let field = |(key, value): (&str, ValueRef<'_>)| match value {
        // QuestDB has no unsigned type.
        ValueRef::Number(Number::Uint(count)) => {
            Some((column(key), Value::Number(Number::Int(count.try_into().ok()?))))
        }
        value => Some((column(key), value.to_value())),
    };
    Message::with_fields(&mut builder, message.fields().map(field).collect::<Option<_>>()?, message.time).ok()
}

impl Transport for QuestDb {
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure> {
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let mut lines = Vec::new();
        let take = |series: &Series, message: &Message| {
            row(series, message).map(|row| batch.push_message(&row, &mut table)).is_some()
        };
        let left_out = self.decoder.decode(parcel, Series::clone, take);
        let left_out = left_out + LineWriter::default().write(&batch, &table, &mut lines) as u64;
        Ok(self.post.post(lines.into())?.and(RefusedMessages::because(left_out, "QuestDB has no integers beyond 2^63")))
    }
}
