//! Shows an operator the messages at one stage. A reader that is behind misses some.

use bytes::Bytes;
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, Series, SeriesId, SeriesMap, SeriesTable};
use globset::{Glob, GlobMatcher};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

/// Which messages to show.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TapRequest {
    /// `router`, `receiver.NAME` or `sink.NAME`, or one of their modules as `MODULE@PLACE`.
    pub stage: String,
    /// Whether to show what goes in, rather than what comes out.
    pub before: bool,
    /// Globs, of which the name must match one, if there are any.
    pub names: Vec<String>,
    /// Keys of tags, each with a glob that its value must match.
    pub tags: Vec<(String, String)>,
}

pub(crate) struct Tap {
    names: Vec<GlobMatcher>,
    tags: Vec<(String, GlobMatcher)>,
    is_wanted: SeriesMap<Option<bool>>,
    writer: LineWriter,
    lines: Sender<Bytes>,
    missed: usize,
}

impl TapRequest {
    pub(crate) fn to_tap(&self, lines: Sender<Bytes>) -> Result<Tap, String> {
        let glob =
            |text: &String| Glob::new(text).map(|glob| glob.compile_matcher()).map_err(|error| error.to_string());
        Ok(Tap {
            names: self.names.iter().map(glob).collect::<Result<_, _>>()?,
            tags: self
                .tags
                .iter()
                .map(|(key, value)| Ok((key.clone(), glob(value)?)))
                .collect::<Result<_, String>>()?,
            is_wanted: SeriesMap::default(),
            writer: LineWriter::new(WriteOptions {
                meta: MetaAsTags::Prefixed("meta.".into()),
                ..WriteOptions::default()
            }),
            lines,
            missed: 0,
        })
    }
}

impl Tap {
    /// Returns false once its reader has left.
    pub(crate) fn show(&mut self, batch: &Batch, table: &SeriesTable) -> bool {
        let Self { names, tags, is_wanted, .. } = self;
        let matches = |series: &Series| {
            let has_name = names.is_empty() || names.iter().any(|name| name.is_match(series.name()));
            has_name && tags.iter().all(|(key, glob)| series.tag(key).is_some_and(|value| glob.is_match(value)))
        };
        let wanted = batch
            .rows()
            .filter(|row| *is_wanted.entry(row.series).get_or_insert_with(|| matches(table.get(row.series))));
        let permit = match self.lines.try_reserve() {
            Ok(permit) => permit,
            Err(TrySendError::Closed(())) => return false,
            Err(TrySendError::Full(())) => {
                self.missed += wanted.count();
                return true;
            }
        };
        let mut text = match std::mem::take(&mut self.missed) {
            0 => Vec::new(),
            missed => format!("# {missed} messages not shown\n").into_bytes(),
        };
        self.writer.write_rows(wanted, batch, table, &mut text);
        if !text.is_empty() {
            permit.send(text.into());
        }
        true
    }

    pub(crate) fn retire(&mut self, series: &[SeriesId]) {
        for &id in series.iter() {
            let _ = self.is_wanted.take(id);
        }
        self.writer.retire(series);
    }
}
