//! How a candidate's results differ from those of the active version.

use std::collections::HashMap;
use std::time::Duration;

use ccrt_api::{ShadowDifference, ShadowReport};
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, Message, Row, Series, SeriesTable};

/// Of each kind of difference, each with another name.
const EXAMPLES: usize = 5;
const MAX_EXAMPLE_BYTES: usize = 400;

/// What a processor made of one batch.
pub(crate) struct Outcome {
    results: Vec<Message>,
    dropped: Vec<Message>,
    pub(crate) busy: Duration,
}

impl Outcome {
    pub(crate) fn of(batch: &Batch, dropped: &[Row], table: &SeriesTable, busy: Duration) -> Self {
        let dropped = dropped.iter().map(|&row| batch.message(row, table)).collect();
        Self { results: batch.messages(table).collect(), dropped, busy }
    }
}

/// The messages of `these` that `those` doesn't have as often, in order.
fn surplus<'a>(these: &'a [Message], those: &'a [Message]) -> Vec<&'a Message> {
    let mut unmatched: HashMap<(&Series, i64), Vec<&Message>> = HashMap::new();
    for message in those.iter().rev() {
        unmatched.entry((message.series(), message.time)).or_default().push(message);
    }
    let has_match = |message: &'a Message| {
        let candidates = unmatched.get_mut(&(message.series(), message.time))?;
        candidates.iter().rposition(|other| *other == message).map(|index| candidates.remove(index))
    };
    these.iter().zip(these.iter().map(has_match)).filter(|(_, found)| found.is_none()).map(|pair| pair.0).collect()
}

/// Results that only one side has. Those that no drop explains are paired in order, as changes.
pub(crate) fn differences<'a>(
    active: &'a Outcome,
    own: &'a Outcome,
) -> Vec<(Option<&'a Message>, Option<&'a Message>)> {
    let sort_out = |results, others, drops: Vec<&'a Message>| {
        // A result is taken for that of a dropped message if it has its time and its name.
        let mut drops = drops.into_iter().fold(HashMap::<_, usize>::new(), |mut counts, message| {
            *counts.entry((message.series().name().to_owned(), message.time)).or_default() += 1;
            counts
        });
        surplus(results, others).into_iter().partition::<Vec<_>, _>(|message| {
            let left = drops.get_mut(&(message.series().name().to_owned(), message.time));
            left.filter(|left| **left > 0).map(|left| *left -= 1).is_some()
        })
    };
    let (dropped, before) = sort_out(&active.results, &own.results, surplus(&own.dropped, &active.dropped));
    let (kept, after) = sort_out(&own.results, &active.results, surplus(&active.dropped, &own.dropped));
    let paired =
        (0..before.len().max(after.len())).map(|index| (before.get(index).copied(), after.get(index).copied()));
    let alone = dropped
        .into_iter()
        .map(|message| (Some(message), None))
        .chain(kept.into_iter().map(|message| (None, Some(message))));
    alone.chain(paired).collect()
}

pub(crate) fn count_difference(report: &mut ShadowReport, active: Option<&Message>, candidate: Option<&Message>) {
    let kind = (active.is_some(), candidate.is_some());
    *match kind {
        (true, true) => &mut report.changed,
        (true, false) => &mut report.dropped,
        (false, _) => &mut report.added,
    } += 1;
    let name = active.or(candidate).map_or("", |message| message.series().name());
    let alike =
        report.examples.iter().filter(|example| (example.active.is_some(), example.candidate.is_some()) == kind);
    let has_name = |example: &ShadowDifference| {
        let line = example.active.as_ref().or(example.candidate.as_ref());
        line.and_then(|line| line.strip_prefix(name)).is_some_and(|rest| rest.starts_with([',', ' ']))
    };
    if alike.clone().count() < EXAMPLES && !alike.into_iter().any(has_name) {
        report.examples.push(ShadowDifference { active: active.map(line), candidate: candidate.map(line) });
    }
}

fn line(message: &Message) -> String {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    let mut text = Vec::new();
    batch.push_message(message, &mut table);
    let options = WriteOptions { meta: MetaAsTags::Prefixed("meta.".into()), ..WriteOptions::default() };
    LineWriter::new(options).write(&batch, &table, &mut text);
    text.truncate(MAX_EXAMPLE_BYTES);
    String::from_utf8_lossy(&text).trim_end().to_owned()
}
