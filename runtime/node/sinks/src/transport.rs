//! What a kind of sink has to provide, and help for those that don't send line protocol.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::line_protocol::{LineReader, MetaAsTags, Precision, ReadOptions, WriteOptions};
use ccrt_message::{Batch, Message, Series, SeriesBuilder, SeriesMap, SeriesTable};

use crate::delivery::{Defaults, META_PREFIX};

/// A kind of sink, with its own options read.
pub(crate) struct Kind {
    pub(crate) transport: Box<dyn Transport>,
    /// The form of the lines that the transport is given.
    pub(crate) lines: WriteOptions,
    pub(crate) defaults: Defaults,
}

impl Kind {
    /// For a transport that sends the lines as they are. Reads `meta_as_tags`.
    pub(crate) fn of_lines(
        transport: impl Transport + 'static,
        precision: Precision,
        defaults: Defaults,
        options: &mut ObjectReader<'_>,
    ) -> Result<Self, ConfigError> {
        let meta = MetaAsTags::Keys(options.or_default("meta_as_tags")?);
        Ok(Self { transport: Box::new(transport), lines: WriteOptions { precision, meta }, defaults })
    }

    /// For a transport with a [`Decoder`].
    pub(crate) fn of_messages(transport: impl Transport + 'static, defaults: Defaults) -> Self {
        let lines = WriteOptions { precision: Precision::Nanoseconds, meta: MetaAsTags::Prefixed(META_PREFIX.into()) };
        Self { transport: Box::new(transport), lines, defaults }
    }
}

/// Whole lines that are sent in one step.
#[derive(Clone, Debug, Default)]
pub(crate) struct Parcel {
    /// The same for the same lines, also after a restart, unless chunks are joined.
    pub(crate) id: String,
    pub(crate) lines: Bytes,
}

/// The messages of a parcel that went through, but that the peer or its format didn't take.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RefusedMessages {
    /// How many.
    pub count: u64,
    /// Why.
    pub reason: String,
}

impl RefusedMessages {
    pub(crate) fn because(count: u64, reason: &str) -> Self {
        Self { count, reason: if count > 0 { reason.into() } else { String::new() } }
    }

    /// Both together, with the first reason.
    pub(crate) fn and(self, more: Self) -> Self {
        Self { count: self.count + more.count, reason: if self.count > 0 { self.reason } else { more.reason } }
    }
}

/// Why a parcel didn't go through.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The fault isn't the parcel's. The peer may have said how long to wait.
    Outage(String, Option<Duration>),
    /// The peer objects to something in it.
    Malformed(String),
    /// The peer wants less at a time.
    TooLarge(String),
    /// The reader of a pipe has left, as `head` does.
    ReaderLeft,
}

impl Failure {
    pub(crate) fn outage(reason: impl std::fmt::Display) -> Self {
        Self::Outage(reason.to_string(), None)
    }
}

/// The way to one peer. Its calls block, on the sink's own thread.
pub(crate) trait Transport: Send {
    /// Opens what is local, and so is worth failing the start for.
    fn open(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Starts what runs whether or not anything is sent. After a failure, sending tries again.
    fn start(&mut self) -> Result<(), String> {
        Ok(())
    }

    /// After an [outage](Failure::Outage), the next call has the same parcel.
    fn send(&mut self, parcel: &Parcel) -> Result<RefusedMessages, Failure>;
}

/// Runs a transport's asynchronous work.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    ccrt_network::runtime().map_err(Failure::outage)?.block_on(work)
}

/// Reads parcels back into messages, and keeps a `T` for each series.
pub(crate) struct Decoder<T> {
    reader: LineReader,
    table: SeriesTable,
    batch: Batch,
    prepared: SeriesMap<Option<T>>,
    meta_as_tags: Vec<String>,
}

impl<T> Decoder<T> {
    /// Reads `meta_as_tags`.
    pub(crate) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let read = ReadOptions { precision: Some(Precision::Nanoseconds), meta_prefix: Some(META_PREFIX.into()) };
        Ok(Self {
            reader: LineReader::new(read),
            table: SeriesTable::default(),
            batch: Batch::default(),
            prepared: SeriesMap::default(),
            meta_as_tags: options.or_default("meta_as_tags")?,
        })
    }

    /// Calls `prepare` for each new series, and `take` for each message. Returns how many messages
    /// that didn't take.
    pub(crate) fn decode(
        &mut self,
        parcel: &Parcel,
        mut prepare: impl FnMut(&Series) -> T,
        mut take: impl FnMut(&T, &Message) -> bool,
    ) -> u64 {
        let Self { reader, table, batch, prepared, meta_as_tags } = self;
        let mut refused = reader.read_all(&parcel.lines, 0, table, batch).len() as u64;
        for row in batch.rows() {
            let message = batch.message(row, table);
            let known =
                prepared.entry(row.series).get_or_insert_with(|| prepare(&promote(message.series(), meta_as_tags)));
            refused += u64::from(!take(known, &message));
        }
        batch.clear();
        let retired = table.trim();
        reader.retire(&retired);
        for id in retired {
            drop(prepared.take(id));
        }
        refused
    }
}

/// The series with these meta entries as tags too.
fn promote(series: &Series, keys: &[String]) -> Series {
    let mut builder = SeriesBuilder::default();
    let promoted = series.meta().filter(|(key, _)| keys.iter().any(|wanted| wanted == key));
    let builder = promoted.fold(builder.start_from(series), |builder, (key, value)| builder.tag(key, value));
    builder.build().unwrap_or_else(|_| series.clone())
}
