//! Reads from Alertmanager's configuration how long it may wait before it notifies of a new alert.

use std::time::Duration;

use jiff::SignedDuration;

/// Each timer of a route, with the value that it has if the top route doesn't set it.
const TIMERS: [(&str, Duration); 2] =
    [("group_wait:", Duration::from_secs(30)), ("group_interval:", Duration::from_secs(300))];

/// The longest wait that is believed, since the ends of alerts are held back for this long.
const MAX_WAIT: Duration = Duration::from_secs(3600);

/// Returns the longest `group_wait` or `group_interval` of any route. For an empty text, that is their default.
///
/// `config` is the YAML that `/api/v2/status` gives. Alertmanager has written it, so its form is fixed.
pub(super) fn longest_wait(config: &str) -> Duration {
    let mut longest = Duration::ZERO;
    for (key, default) in TIMERS {
        let mut is_set_at_top = false;
        for line in config.lines() {
            let Some(value) = line.trim_start_matches([' ', '-']).strip_prefix(key) else { continue };
            is_set_at_top |= line.strip_prefix("  ").is_some_and(|rest| rest.starts_with(key));
            // Only days and larger units can't be parsed.
            longest = longest.max(value.trim().parse().map_or(MAX_WAIT, |wait: SignedDuration| wait.unsigned_abs()));
        }
        if !is_set_at_top {
            longest = longest.max(default);
        }
    }
    longest.min(MAX_WAIT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_timer_of_all_routes_counts() {
        for (config, seconds) in [
            ("", 300),
            ("route:\n  group_wait: 0s\n  group_interval: 1s\n", 1),
            ("route:\n  group_interval: 2s\n  routes:\n  - group_wait: 1s\n", 30),
            (
                "route:\n  group_wait: 1s\n  group_interval: 2s\n  routes:\n  - receiver: a\n    group_interval: 1m30s\n",
                90,
            ),
            ("route:\n  group_interval: 1d\n", 3600),
        ] {
            assert_eq!(longest_wait(config), Duration::from_secs(seconds), "{config}");
        }
    }
}
