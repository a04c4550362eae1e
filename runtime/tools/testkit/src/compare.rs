//! Compares the output of a guest (a running WebAssembly module) with the expected messages, and shows the difference.

use std::hash::{Hash, Hasher};

use ccrt_message::{Message, Number, ValueRef};
use similar::{Algorithm, ChangeTag, DiffTag};

use crate::lines::format_messages;

/// The number of equal messages that a diff shows before and after each change.
const CONTEXT_LINES: usize = 2;
const MAX_SHOWN_LINES: usize = 60;

/// A wrapper for comparing messages, under which floats are equal if they differ by no more than a tolerance.
struct ApproximateMessage<'a> {
    message: &'a Message,
    /// The largest difference between two equal floats, relative to the larger of them.
    tolerance: f64,
}

impl PartialEq for ApproximateMessage<'_> {
    fn eq(&self, other: &Self) -> bool {
        let mut value_pairs = self.message.values().zip(other.message.values());
        self.message.time == other.message.time
            && self.message.series() == other.message.series()
            && value_pairs.all(|(left, right)| values_are_close(left, right, self.tolerance))
    }
}

impl Eq for ApproximateMessage<'_> {}

/// The hash leaves out the values, since equal messages may have different ones.
impl Hash for ApproximateMessage<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.message.series().hash(state);
        self.message.time.hash(state);
    }
}

fn values_are_close(left: ValueRef<'_>, right: ValueRef<'_>, tolerance: f64) -> bool {
    match (left, right) {
        (ValueRef::Number(Number::Float(left)), ValueRef::Number(Number::Float(right))) => {
            (left - right).abs() <= tolerance * f64::max(left.abs(), right.abs())
        }
        (left, right) => left == right,
    }
}

/// Returns a diff in which `-` marks a missing message and `+` an unexpected one, or `None` if the two
/// lists are equal within the relative `tolerance` for floats.
pub(crate) fn diff_messages(expected: &[Message], actual: &[Message], tolerance: f64) -> Option<String> {
    let expected: Vec<_> = expected.iter().map(|message| ApproximateMessage { message, tolerance }).collect();
    let actual: Vec<_> = actual.iter().map(|message| ApproximateMessage { message, tolerance }).collect();
    if expected == actual {
        return None;
    }

    let mut lines = vec!["- expected, + actual\n".to_owned()];
    let operations = similar::capture_diff_slices(Algorithm::Myers, &expected, &actual);
    for hunk in similar::group_diff_ops(operations, CONTEXT_LINES) {
        let first_index = hunk.first().map_or(0, |operation| operation.old_range().start);
        lines.push(format!("@ message {}\n", first_index + 1));

        for operation in hunk {
            let (tag, expected_range, actual_range) = operation.as_tag_tuple();
            if tag == DiffTag::Equal {
                push_diff_lines(&mut lines, ChangeTag::Equal, &expected[expected_range]);
            } else {
                push_diff_lines(&mut lines, ChangeTag::Delete, &expected[expected_range]);
                push_diff_lines(&mut lines, ChangeTag::Insert, &actual[actual_range]);
            }
        }
    }

    if lines.len() > MAX_SHOWN_LINES {
        let hidden = lines.len() - MAX_SHOWN_LINES;
        lines.truncate(MAX_SHOWN_LINES);
        lines.push(format!("and {hidden} more lines\n"));
    }
    Some(lines.concat())
}

/// Appends a line for each message, which starts with `sign`.
fn push_diff_lines(lines: &mut Vec<String>, sign: ChangeTag, messages: &[ApproximateMessage<'_>]) {
    for entry in messages {
        lines.push(format!("{sign} {}", format_messages(std::slice::from_ref(entry.message))));
    }
}
