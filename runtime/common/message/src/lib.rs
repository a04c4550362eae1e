//! The data model of telemetry, and InfluxDB line protocol. This crate does no I/O and reads no clock.
//!
//! A [`Message`] is a [`Series`] (name, tags, meta, field names and field types) with a time and values. *Meta*
//! entries are key-value pairs that travel with a message like tags, but that sinks leave out unless told otherwise.
//! A series is *numeric* when it has exactly one field and that field isn't text.
//!
//! Series repeat, so a [`SeriesTable`] gives each series a small [`SeriesId`], and messages move through the pipeline
//! as the rows of a [`Batch`]. A stage of the pipeline keeps its state for each series in a [`SeriesMap`]. The table
//! is bounded: it *retires* (forgets) series that aren't in use, and reuses their ids.
//!
//! The module [`line_protocol`] converts between batches and text.
//!
//! ```
//! use ccrt_message::line_protocol::{LineReader, LineWriter, ReadOptions, WriteOptions};
//! use ccrt_message::{Batch, SeriesTable};
//!
//! let mut table = SeriesTable::default();
//! let mut batch = Batch::default();
//! let mut reader = LineReader::new(ReadOptions::default());
//! let refused = reader.read_all(b"load,host=a value=1.5 1700000000\nbad", 0, &mut table, &mut batch);
//! assert_eq!(refused[0].line, 2);
//!
//! let mut text = Vec::new();
//! LineWriter::new(WriteOptions::default()).write(&batch, &table, &mut text);
//! assert_eq!(text, b"load,host=a value=1.5 1700000000000000000\n");
//! ```

mod batch;
mod kind;
pub mod line_protocol;
mod message;
mod series;
mod series_map;
mod table;
mod value;

pub use batch::{Batch, Row, RowValues};
pub use kind::MessageKind;
pub use message::Message;
pub use series::{HOST_TAG, InvalidSeries, MAX_ENTRIES, NOTIFY_META_KEY, Series, SeriesBuilder};
pub use series_map::SeriesMap;
pub use table::{SeriesHandle, SeriesId, SeriesTable, WeakSeriesId};
pub use value::{Number, Value, ValueRef, ValueType};
