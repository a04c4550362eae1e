//! The data model, and line protocol. This crate does no I/O and reads no clock.
//!
//! A [`Message`] is a [`Series`] (name, tags, meta, field names and types) with a time and values.
//! Series repeat, so a [`SeriesTable`] gives each a small [`SeriesId`], and messages move as the
//! rows of a [`Batch`]. Whatever a stage works out about a series, it keeps in a [`SeriesMap`].
//!
//! ```
//! use ccrt_message::line_protocol::{ReadOptions, LineReader, WriteOptions, LineWriter};
//! use ccrt_message::{Batch, SeriesTable};
//!
//! let (mut table, mut batch) = (SeriesTable::default(), Batch::default());
//! let mut reader = LineReader::new(ReadOptions::default());
//! let refused = reader.read_all(b"load,host=a value=1.5 1700000000\nbad", 0, &mut table, &mut batch);
//! assert_eq!(refused[0].line, 2);
//!
//! let mut text = Vec::new();
//! LineWriter::new(WriteOptions::default()).write(&batch, &table, &mut text);
//! assert_eq!(text, b"load,host=a value=1.5 1700000000000000000\n");
//! ```

mod batch;
mod comebacks;
pub mod line_protocol;
mod message;
mod series;
mod series_map;
mod table;
mod value;

pub use batch::{Batch, Row, RowValues};
pub use message::{Message, MessageKind};
pub use series::{InvalidSeries, MAX_ENTRIES, Series, SeriesBuilder};
pub use series_map::SeriesMap;
pub use table::{SeriesHandle, SeriesId, SeriesTable};
pub use value::{Number, Value, ValueRef, ValueType};
