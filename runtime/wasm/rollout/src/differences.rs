//! Finds how a shadow's results for a batch differ from those of the active version.
//!
//! A *shadow*, or *candidate*, is a version of a module that runs on a copy of the traffic, with no effect.

use std::collections::HashMap;
use std::time::Duration;

use ccrt_api::{ShadowDifference, ShadowReport};
use ccrt_message::line_protocol::{LineWriter, MetaAsTags, WriteOptions};
use ccrt_message::{Batch, Message, Row, Series, SeriesTable};

/// The most examples that a report keeps for each kind of difference. Each has another message name.
const MAX_EXAMPLES_PER_KIND: usize = 5;

const MAX_EXAMPLE_BYTES: usize = 400;

/// The output of one version for one batch, copied out of its series table so that it can be compared.
pub(crate) struct ProcessedBatch {
    results: Vec<Message>,
    dropped: Vec<Message>,
    /// The time that the processor took.
    pub(crate) busy: Duration,
}

impl ProcessedBatch {
    pub(crate) fn new(results: &Batch, dropped: &[Row], table: &SeriesTable, busy: Duration) -> Self {
        let dropped = dropped.iter().map(|&row| results.message(row, table)).collect();
        Self { results: results.messages(table).collect(), dropped, busy }
    }
}

/// An output message that the active version and the candidate disagree on, to be counted in the shadow's report. A
/// side is `None` if that version has no such message.
pub(crate) struct ResultDifference<'a> {
    active: Option<&'a Message>,
    candidate: Option<&'a Message>,
}

/// The output messages that one version has and the other lacks, split by cause, so that the report can tell dropped
/// messages from changed ones.
struct UnmatchedResults<'a> {
    /// The results whose input only the other version has dropped.
    dropped_by_other: Vec<&'a Message>,
    /// The remaining results, which the other version has changed or has no counterpart of.
    unexplained: Vec<&'a Message>,
}

/// Returns the differences between the two versions' results for the same batch.
///
/// A result that a drop on the other side explains stands alone. The others are paired in order, as changes.
pub(crate) fn find_differences<'a>(
    active: &'a ProcessedBatch,
    candidate: &'a ProcessedBatch,
) -> Vec<ResultDifference<'a>> {
    let only_active = unmatched_results(active, candidate);
    let only_candidate = unmatched_results(candidate, active);

    let mut differences = Vec::new();
    for message in only_active.dropped_by_other {
        differences.push(ResultDifference { active: Some(message), candidate: None });
    }
    for message in only_candidate.dropped_by_other {
        differences.push(ResultDifference { active: None, candidate: Some(message) });
    }
    for index in 0..only_active.unexplained.len().max(only_candidate.unexplained.len()) {
        differences.push(ResultDifference {
            active: only_active.unexplained.get(index).copied(),
            candidate: only_candidate.unexplained.get(index).copied(),
        });
    }
    differences
}

fn unmatched_results<'a>(own: &'a ProcessedBatch, other: &'a ProcessedBatch) -> UnmatchedResults<'a> {
    // A result is taken to come from a dropped message if it has that message's name and time.
    let mut drops_of_other: HashMap<(&str, i64), usize> = HashMap::new();
    for message in missing_from(&other.dropped, &own.dropped) {
        *drops_of_other.entry((message.series().name(), message.time)).or_default() += 1;
    }

    let mut unmatched = UnmatchedResults { dropped_by_other: Vec::new(), unexplained: Vec::new() };
    for message in missing_from(&own.results, &other.results) {
        match drops_of_other.get_mut(&(message.series().name(), message.time)) {
            Some(count) if *count > 0 => {
                *count -= 1;
                unmatched.dropped_by_other.push(message);
            }
            _ => unmatched.unexplained.push(message),
        }
    }
    unmatched
}

/// Returns those of `messages` that have no equal in `others`, in order. Each of `others` matches only once.
fn missing_from<'a>(messages: &'a [Message], others: &'a [Message]) -> Vec<&'a Message> {
    // The lists are in reverse, so that the earliest match is removed from a list's end.
    let mut unmatched: HashMap<(&Series, i64), Vec<&Message>> = HashMap::new();
    for other in others.iter().rev() {
        unmatched.entry((other.series(), other.time)).or_default().push(other);
    }

    let mut missing = Vec::new();
    for message in messages {
        if let Some(candidates) = unmatched.get_mut(&(message.series(), message.time))
            && let Some(index) = candidates.iter().rposition(|other| *other == message)
        {
            candidates.remove(index);
        } else {
            missing.push(message);
        }
    }
    missing
}

impl ResultDifference<'_> {
    /// Counts this difference in `report`, and keeps it as an example unless the report has enough like it.
    pub(crate) fn add_to(&self, report: &mut ShadowReport) {
        match (self.active, self.candidate) {
            (Some(_), Some(_)) => report.changed += 1,
            (Some(_), None) => report.dropped += 1,
            (None, _) => report.added += 1,
        }

        let name = self.active.or(self.candidate).map_or("", |message| message.series().name());
        let mut examples_of_same_kind = 0;
        for example in report.examples.iter().filter(|example| self.is_same_kind(example)) {
            if has_name(example, name) {
                return;
            }
            examples_of_same_kind += 1;
        }
        if examples_of_same_kind < MAX_EXAMPLES_PER_KIND {
            report
                .examples
                .push(ShadowDifference { active: self.active.map(to_line), candidate: self.candidate.map(to_line) });
        }
    }

    /// Returns true if `example` is a change, a drop or an addition just as this difference is.
    fn is_same_kind(&self, example: &ShadowDifference) -> bool {
        example.active.is_some() == self.active.is_some() && example.candidate.is_some() == self.candidate.is_some()
    }
}

fn has_name(example: &ShadowDifference, name: &str) -> bool {
    let Some(line) = example.active.as_ref().or(example.candidate.as_ref()) else { return false };
    line.strip_prefix(name).is_some_and(|rest| rest.starts_with([',', ' ']))
}

/// Writes a message as line protocol with its meta entries (labels such as its unit) as tags, cut to
/// [`MAX_EXAMPLE_BYTES`].
fn to_line(message: &Message) -> String {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    batch.push_message(message, &mut table);

    let mut text = Vec::new();
    let options = WriteOptions { meta: MetaAsTags::Prefixed("meta.".into()), ..WriteOptions::default() };
    LineWriter::new(options).write(&batch, &table, &mut text);
    text.truncate(MAX_EXAMPLE_BYTES);
    String::from_utf8_lossy(&text).trim_end().to_owned()
}
