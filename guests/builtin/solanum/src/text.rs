//! Reads numbers from the kernel's files, and converts them for events.

/// Returns the number in the line `KEY: NUMBER ...` of a file such as `/proc/meminfo`.
pub(crate) fn number_after_key(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let after_key = line.strip_prefix(key)?.strip_prefix(':')?;
        after_key.split_ascii_whitespace().next()?.parse().ok()
    })
}

/// Converts a count to the signed integer that an event carries.
pub(crate) fn saturating_i64(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

/// Formats a size for a description, such as `1.5 GB`. Each unit is 1024 times the previous one.
pub(crate) fn format_bytes(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["B", "KB", "MB", "GB", "TB", "PB"];

    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let power = (bytes.ilog2() as usize / 10).min(UNITS.len() - 1);
    format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power])
}
