//! Copies the messages at one stage of a chain to an operator, without slowing the chain.
//!
//! Such a copy is a *tap*. A *chain* runs one configuration key `process_messages`: the built-in rules, and then the
//! WebAssembly modules that it names. A series is *retired* when the series table forgets it, after which its id may be
//! reused.

use bytes::Bytes;
use ccrt_api::TapRequest;
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, Series, SeriesId, SeriesMap, SeriesTable};
use globset::{Glob, GlobMatcher};
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

/// The reason why a tap can't be attached.
#[derive(Debug, thiserror::Error)]
pub enum TapError {
    /// The request names no stage of this host. The text lists the stages.
    #[error("{0}")]
    UnknownStage(String),
    /// One of the request's globs is malformed.
    #[error(transparent)]
    InvalidGlob(#[from] globset::Error),
    /// The host, such as `agent`, doesn't process messages any more.
    #[error("the {0} has stopped")]
    Stopped(&'static str),
}

/// The conditions on name and tags that select the series which an operator has asked for.
struct TapFilter {
    /// The series' name must match one of these, unless there are none.
    names: Vec<GlobMatcher>,
    /// The series must have each of these tags, with a value that matches.
    tags: Vec<(String, GlobMatcher)>,
}

impl TapFilter {
    fn new(request: &TapRequest) -> Result<Self, globset::Error> {
        let mut names = Vec::new();
        for glob in &request.names {
            names.push(Glob::new(glob)?.compile_matcher());
        }
        let mut tags = Vec::new();
        for (key, glob) in &request.tags {
            tags.push((key.clone(), Glob::new(glob)?.compile_matcher()));
        }
        Ok(Self { names, tags })
    }

    fn matches(&self, series: &Series) -> bool {
        let has_name = self.names.is_empty() || self.names.iter().any(|glob| glob.is_match(series.name()));
        has_name && self.tags.iter().all(|(key, glob)| series.tag(key).is_some_and(|value| glob.is_match(value)))
    }
}

/// One operator's live view of the matching messages, as line protocol. If the operator reads too slowly, messages are
/// left out and counted.
pub struct Tap {
    filter: TapFilter,
    /// True for each series that the filter matches. `None` means that the series hasn't come yet.
    is_wanted: SeriesMap<Option<bool>>,
    writer: LineWriter,
    lines: Sender<Bytes>,
    /// The number of matching messages that found `lines` full, of which the operator has yet to be told.
    missed: usize,
}

impl Tap {
    /// Makes a tap that sends the messages that `request` asks for to `lines`.
    pub fn new(request: &TapRequest, lines: Sender<Bytes>) -> Result<Self, TapError> {
        let options = WriteOptions { meta: MetaAsTags::Prefixed("meta.".into()), ..WriteOptions::default() };
        Ok(Self {
            filter: TapFilter::new(request)?,
            is_wanted: SeriesMap::default(),
            writer: LineWriter::new(options),
            lines,
            missed: 0,
        })
    }

    /// Sends the matching messages of `batch`. Returns false once the operator has disconnected.
    pub(crate) fn show(&mut self, batch: &Batch, table: &SeriesTable) -> bool {
        let wanted_rows = batch.rows().filter(|row| {
            *self.is_wanted.entry(row.series).get_or_insert_with(|| self.filter.matches(&table.get(row.series)))
        });
        let permit = match self.lines.try_reserve() {
            Ok(permit) => permit,
            Err(TrySendError::Closed(())) => return false,
            Err(TrySendError::Full(())) => {
                self.missed += wanted_rows.count();
                return true;
            }
        };

        let mut text = Vec::new();
        if self.missed > 0 {
            text = format!("# {} messages not shown\n", self.missed).into_bytes();
            self.missed = 0;
        }
        self.writer.write_rows(wanted_rows, batch, table, &mut text);
        if !text.is_empty() {
            permit.send(text.into());
        }
        true
    }

    /// Forgets series that the table has retired.
    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for &id in series {
            self.is_wanted.take(id);
        }
        self.writer.retire(series);
    }
}
