//! Reads the input of a test case whose lines `# clock TIME` and `# clock +DURATION` say when its messages arrive.
//!
//! A message arrives at the time of the last such line before it, whatever its timestamp is.

use anyhow::{Context, Result, anyhow, ensure};
use ccrt_config::{ConfigNode, ConfigValue, GoDuration};
use ccrt_message::Message;

use crate::lines::parse_messages;

/// What one line does to the clock. Both numbers are nanoseconds.
#[derive(Clone, Copy)]
enum ClockChange {
    SetTo(i64),
    AdvanceBy(i64),
}

/// The lines from one change of the clock up to the next.
struct ClockSegment {
    /// `None` means that the lines come before the first change.
    change: Option<ClockChange>,
    /// The number of lines before `text`, the one that changes the clock included.
    line_offset: u64,
    text: Vec<u8>,
}

/// An input with at least one line that changes the clock.
pub(crate) struct ClockedInput(Vec<ClockSegment>);

/// The messages of an input in the order of its file, each with its time of arrival, and the time at the end.
pub(crate) struct ArrivingMessages {
    pub(crate) messages: Vec<(i64, Message)>,
    pub(crate) end: i64,
}

impl ClockedInput {
    /// Splits `text` at the lines that change the clock, or returns `None` if it has none. `any_node` is any value of the
    /// case's settings, by which durations are read as they are there.
    pub(crate) fn split(text: &[u8], any_node: &ConfigNode) -> Result<Option<Self>> {
        let mut segments = vec![ClockSegment { change: None, line_offset: 0, text: Vec::new() }];
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            match clock_argument(line) {
                Some(argument) => {
                    let expected = || format!("line {number}: expected \"# clock 1700000060\" or \"# clock +1m30s\"");
                    let change = parse_change(argument, any_node).with_context(expected)?;
                    segments.push(ClockSegment { change: Some(change), line_offset: number, text: Vec::new() });
                }
                None => {
                    if let Some(segment) = segments.last_mut() {
                        segment.text.extend(line);
                    }
                }
            }
        }
        Ok(if segments.len() > 1 { Some(Self(segments)) } else { None })
    }

    /// Returns the first time that the input names: that of a line which sets the clock, or else the earliest timestamp of
    /// the first messages. `default` is the time of messages without one.
    pub(crate) fn first_time(&self, default: i64) -> Option<i64> {
        self.0.iter().find_map(|segment| match segment.change {
            Some(ClockChange::SetTo(time)) => Some(time),
            _ => parse_messages(&segment.text, default).ok()?.iter().map(|message| message.time).min(),
        })
    }

    /// Parses the messages, with a clock that stands at `start` until the first change.
    pub(crate) fn arrivals(&self, start: i64) -> Result<ArrivingMessages> {
        let mut arriving = ArrivingMessages { messages: Vec::new(), end: start };
        for ClockSegment { change, line_offset, text } in &self.0 {
            let now = match *change {
                Some(ClockChange::SetTo(time)) => time,
                Some(ClockChange::AdvanceBy(duration)) => arriving.end.saturating_add(duration),
                None => start,
            };
            ensure!(now >= arriving.end, "line {line_offset}: the clock can't go back");
            arriving.end = now;

            let messages = parse_messages(text, now).map_err(|mut bad_line| {
                bad_line.line += line_offset;
                anyhow!(bad_line)
            })?;
            arriving.messages.extend(messages.into_iter().map(|message| (now, message)));
        }
        Ok(arriving)
    }
}

/// Returns what follows `# clock`, unless the line is an ordinary comment such as `# clock skew`.
fn clock_argument(line: &[u8]) -> Option<&str> {
    let comment = str::from_utf8(line).ok()?.trim_start_matches('\u{feff}').trim().strip_prefix('#')?;
    let argument = comment.trim_start().strip_prefix("clock")?.strip_prefix(char::is_whitespace)?.trim();
    if argument.starts_with(|first: char| first == '+' || first.is_ascii_digit()) { Some(argument) } else { None }
}

fn parse_change(argument: &str, any_node: &ConfigNode) -> Option<ClockChange> {
    if let Some(duration) = argument.strip_prefix('+') {
        let GoDuration(duration) = any_node.with_value(ConfigValue::Text(duration.trim().into())).get().ok()?;
        return Some(ClockChange::AdvanceBy(duration.as_nanos().try_into().ok()?));
    }
    // A float has too few digits for the nanoseconds of such a time.
    let (seconds, fraction) = argument.split_once('.').unwrap_or((argument, ""));
    let nanoseconds: u32 = format!("{fraction:0<9.9}").parse().ok()?;
    let time = seconds.parse::<i64>().ok()?.checked_mul(1_000_000_000)?.checked_add(nanoseconds.into())?;
    Some(ClockChange::SetTo(time))
}
