//! Words the subject and the body of a mail. Names and labels may come from anyone who can send a metric.

use std::fmt::Write;

use crate::notify::event::{EventStatus, NotifiedEvent, format_time, plain_text};
use crate::notify::group::EventGroup;

const MAX_SUBJECT_CHARACTERS: usize = 200;

pub(super) fn subject(prefix: &str, groups: &[EventGroup]) -> String {
    let summary = match groups {
        [group] => group.headline(),
        _ => {
            let count = |status| -> usize {
                groups.iter().filter(|group| group.first().status == status).map(|group| group.events().len()).sum()
            };
            let kinds =
                [(EventStatus::Firing, "firing"), (EventStatus::Resolved, "resolved"), (EventStatus::OneOff, "other")];
            let counts = kinds.into_iter().filter(|(status, _)| count(*status) > 0);
            format!(
                "Events: {}",
                Vec::from_iter(counts.map(|(status, word)| format!("{} {word}", count(status)))).join(", ")
            )
        }
    };
    // A mail program would decode whatever follows `=?` as an encoded word.
    let subject = one_line(&format!("{prefix} {summary}")).replace("=?", "= ?");
    format!("{:.MAX_SUBJECT_CHARACTERS$}", subject.trim())
}

pub(super) fn body(groups: &[EventGroup]) -> String {
    let mut body = String::new();
    for group in groups {
        let _ = writeln!(body, "{}\n", one_line(&group.headline()));
        for event in group.events() {
            for (index, line) in lines_about(event).iter().enumerate() {
                let _ = writeln!(body, "{} {}", if index == 0 { '-' } else { ' ' }, one_line(line));
            }
            body.push('\n');
        }
    }
    body
}

fn lines_about(event: &NotifiedEvent) -> Vec<String> {
    let mut lines: Vec<String> = event.sentence().lines().map(str::to_owned).collect();
    if !event.labels.is_empty() {
        let labels: Vec<_> = event.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
        lines.push(format!("labels: {}", labels.join(", ")));
    }
    if !event.value.is_null() {
        lines.push(format!("value: {}", plain_text(&event.value)));
    }
    for (key, value) in &event.other_fields {
        lines.push(format!("{key}: {}", plain_text(value)));
    }
    if event.since != event.time {
        lines.push(format!("since: {}", format_time(event.since)));
    }
    lines.push(format!("time: {}", format_time(event.time)));
    lines
}

fn one_line(text: &str) -> String {
    text.replace(|character: char| character.is_control() || matches!(character, '\u{2028}' | '\u{2029}'), " ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::event::events_of;

    #[test]
    fn a_label_adds_no_header_and_no_encoded_word() {
        let mut events = events_of("hot status=\"firing\" 1\n");
        events[0]
            .labels
            .insert("hostname".into(), format!("a\r\nBcc: x@example.org =?utf-8?b?eA==?={}", "x".repeat(999)));
        let subject = subject("[ccrt]", &EventGroup::of(events));
        assert!(subject.starts_with("[ccrt] hot is firing on a  Bcc: x@example.org = ?utf-8?b?eA== ?=x"), "{subject}");
        assert_eq!(subject.len(), MAX_SUBJECT_CHARACTERS);
    }

    #[test]
    fn a_mail_about_several_groups_counts_and_lists_all() {
        let groups = EventGroup::of(events_of("a,k=v status=\"firing\",alert_value=2 0\nb event=\"x\\ny\",n=1i 0\n"));
        assert_eq!(subject("", &groups), "Events: 1 firing, 1 other");
        let expected = "a is firing\n\n- a is firing\n  labels: k=v\n  value: 2.0\n  time: 1970-01-01T00:00:00Z\n\n\
            b\n\n- x\n  y\n  n: 1\n  time: 1970-01-01T00:00:00Z\n\n";
        assert_eq!(body(&groups), expected);
    }
}
