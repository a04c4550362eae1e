//! Reads the kinds of setting that several sources have.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads.

use ccrt_guest::Problem;
use ccrt_settings::JsonSetting;
use regex_lite::Regex;

pub(crate) fn read_regex(setting: &JsonSetting<'_>) -> Result<Regex, Problem> {
    Regex::new(&setting.scalar_text()?)
        .map_err(|error| setting.problem(format!("this isn't a regular expression: {error}")))
}

/// Reads a whole number from 0 to `max`.
pub(crate) fn read_whole_number(setting: &JsonSetting<'_>, max: u32) -> Result<u32, Problem> {
    let number = setting.number()?;
    if number.fract() != 0.0 || !(0.0..=f64::from(max)).contains(&number) {
        return Err(setting.expected(&format!("a whole number up to {max}")));
    }
    Ok(number as u32)
}
