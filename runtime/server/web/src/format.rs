//! Numbers, times and states, for people.

use maud::{Markup, html};

/// With three or four digits that count.
pub(crate) fn number(value: f64) -> String {
    match value.abs() {
        size if size >= 1000.0 => whole(value.round() as i64),
        size => {
            let decimals = if size >= 100.0 {
                0
            } else if size >= 10.0 {
                1
            } else if size >= 0.1 {
                2
            } else {
                4
            };
            let text = format!("{value:.decimals$}");
            if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').into() }
        }
    }
}

pub(crate) fn whole(value: i64) -> String {
    let digits = value.unsigned_abs().to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{}{}", if value < 0 { "-" } else { "" }, groups.join(","))
}

pub(crate) fn count(number: usize, thing: &str) -> String {
    format!("{} {thing}{}", whole(number as i64), if number == 1 { "" } else { "s" })
}

/// In its two largest units.
pub(crate) fn duration(seconds: i64) -> String {
    let (major, minor) = match seconds {
        ..60 => ((seconds, "s"), (0, "")),
        60..3600 => ((seconds / 60, "min"), (seconds % 60, "s")),
        3600..172_800 => ((seconds / 3600, "h"), (seconds / 60 % 60, "min")),
        _ => ((seconds / 86_400, "d"), (seconds / 3600 % 24, "h")),
    };
    let show = |(count, unit)| format!("{count} {unit}");
    if minor.0 == 0 { show(major) } else { format!("{} {}", show(major), show(minor)) }
}

/// In UTC. The script turns it to the browser's zone.
pub(crate) fn time(seconds: i64) -> Markup {
    let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
    html! { time datetime=(time) { (time.strftime("%Y-%m-%d %H:%M UTC")) } }
}

/// A job's or a node's state, or its health.
pub(crate) fn badge(state: &str) -> Markup {
    let tone = match state {
        "completed" | "full" | "ok" => "good",
        "running" | "allocated" | "mixed" => "busy",
        "failed" | "node_fail" | "boot_fail" | "out_of_memory" | "down" | "off" => "bad",
        "timeout" | "deadline" | "preempted" | "partial" | "reserved" | "on probation" => "warn",
        _ => "plain",
    };
    html! { span.badge.(tone) { (state.replace('_', " ")) } }
}

#[cfg(test)]
mod tests {
    #[test]
    fn durations() {
        assert_eq!(
            [0, 61, 86_400, 86_460, 180_000].map(super::duration),
            ["0 s", "1 min 1 s", "24 h", "24 h 1 min", "2 d 2 h"]
        );
    }

    #[test]
    fn numbers() {
        let shown = [0.0, 0.0123, 1.5, 12.34, 100.0, 999.4, 1234.5, -1e6].map(super::number);
        assert_eq!(shown, ["0", "0.0123", "1.5", "12.3", "100", "999", "1,235", "-1,000,000"]);
    }
}
