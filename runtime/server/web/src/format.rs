//! Formats numbers, times, states and hardware for people.

use ccrt_jobs::SubCluster;
use maud::{Markup, html};

/// Formats a number with about three significant digits, or as an integer from 1,000 on.
pub(crate) fn number(value: f64) -> String {
    let magnitude = value.abs();
    if magnitude >= 1000.0 {
        return integer(value.round() as i64);
    }
    if magnitude >= 100.0 {
        return format!("{value:.0}");
    }

    let decimals = if magnitude >= 10.0 {
        1
    } else if magnitude >= 0.1 {
        2
    } else {
        4
    };
    let text = format!("{value:.decimals$}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// Formats an integer with a comma between each three digits.
pub(crate) fn integer(value: i64) -> String {
    let sign = if value < 0 { "-" } else { "" };
    let digits = value.unsigned_abs().to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{sign}{}", groups.join(","))
}

/// Formats a count with its noun, such as "1 node" or "2,000 nodes".
pub(crate) fn count(number: usize, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", integer(number as i64))
}

/// Formats a duration in its two largest units. Days are used from 48 hours on.
pub(crate) fn duration(seconds: i64) -> String {
    match seconds {
        ..60 => format!("{seconds} s"),
        60..3600 => in_two_units(seconds / 60, "min", seconds % 60, "s"),
        3600..172_800 => in_two_units(seconds / 3600, "h", seconds / 60 % 60, "min"),
        _ => in_two_units(seconds / 86_400, "d", seconds / 3600 % 24, "h"),
    }
}

/// Formats an amount such as "2 h 5 min", and leaves out the smaller unit if its count is zero.
fn in_two_units(major: i64, major_unit: &str, minor: i64, minor_unit: &str) -> String {
    if minor == 0 { format!("{major} {major_unit}") } else { format!("{major} {major_unit} {minor} {minor_unit}") }
}

/// Renders a Unix time in UTC. The page's script converts it to the browser's time zone.
pub(crate) fn time(seconds: i64) -> Markup {
    let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
    html! { time datetime=(time) { (time.strftime("%Y-%m-%d %H:%M UTC")) } }
}

/// Renders the state or the health of a job, a node or a module as a coloured badge.
pub(crate) fn badge(state: &str) -> Markup {
    let class = match state {
        "completed" | "full" | "ok" => "good",
        "running" | "allocated" | "mixed" => "busy",
        "failed" | "node_fail" | "boot_fail" | "out_of_memory" | "down" | "off" => "bad",
        "timeout" | "deadline" | "preempted" | "partial" | "reserved" | "on probation" => "warn",
        _ => "plain",
    };
    html! { span.badge.(class) { (state.replace('_', " ")) } }
}

/// Describes a subcluster's nodes by their processor, cores and accelerators, as far as those are known.
pub(crate) fn hardware(sub_cluster: &SubCluster) -> String {
    let processor = sub_cluster.processor_type.trim();
    let declared_cores = sub_cluster.sockets_per_node as usize * sub_cluster.cores_per_socket as usize;
    let cores = sub_cluster.topology.core.len().max(declared_cores);
    let accelerators = sub_cluster.topology.accelerators.len();

    let mut parts = Vec::new();
    if !processor.is_empty() {
        parts.push(processor.to_owned());
    }
    if cores > 0 {
        parts.push(count(cores, "core"));
    }
    if accelerators > 0 {
        parts.push(count(accelerators, "accelerator"));
    }
    parts.join(", ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn durations_have_at_most_two_units() {
        assert_eq!(
            [0, 61, 86_400, 86_460, 180_000].map(super::duration),
            ["0 s", "1 min 1 s", "24 h", "24 h 1 min", "2 d 2 h"]
        );
    }

    #[test]
    fn larger_numbers_have_fewer_decimals() {
        let shown = [0.0, 0.0123, 1.5, 12.34, 100.0, 999.4, 1234.5, -1e6].map(super::number);
        assert_eq!(shown, ["0", "0.0123", "1.5", "12.3", "100", "999", "1,235", "-1,000,000"]);
    }
}
