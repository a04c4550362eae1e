//! Reading the kernel's files, and writing for people.

use ccrt_guest::Problem;
use ccrt_settings::{Keys, Setting};

/// The number in the line `KEY: NUMBER ...`.
pub(crate) fn entry(text: &str, key: &str) -> Option<u64> {
    text.lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_ascii_whitespace().next()?.parse().ok())
}

pub(crate) fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

pub(crate) fn size(bytes: u64) -> String {
    let step = (bytes.checked_ilog2().unwrap_or(0) / 10).min(5);
    match ["B", "KB", "MB", "GB", "TB", "PB"][step as usize] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(step as i32)),
    }
}

pub(crate) fn names(keys: &mut Keys<'_>, key: &'static str) -> Result<Option<Vec<String>>, Problem> {
    keys.optional(key, |list| list.items()?.iter().map(Setting::scalar).collect())
}

pub(crate) fn pattern(setting: &Setting<'_>) -> Result<regex_lite::Regex, Problem> {
    regex_lite::Regex::new(&setting.scalar()?)
        .map_err(|error| setting.problem(format!("this isn't a regular expression: {error}")))
}

/// A reader of whole numbers up to `most`.
pub(crate) fn up_to(most: u32) -> impl Fn(&Setting<'_>) -> Result<u32, Problem> {
    move |setting| match setting.number()? {
        number if number.fract() == 0.0 && (0.0..=most.into()).contains(&number) => Ok(number as u32),
        _ => Err(setting.expected(&format!("a whole number up to {most}"))),
    }
}
