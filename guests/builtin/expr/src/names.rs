//! Conventions for the names of tags and meta entries, which the rules and the aggregates share.
//!
//! A bare or free name is one that a condition writes without `tag.` or `meta.`. cc-lib is ClusterCockpit's Go
//! library, whose conditions must keep their meaning here.

use ccrt_guest::{Problem, node};
use ccrt_settings::JsonSetting;

use crate::{Expr, ExprEnvironment, ExprInput, MessageSection};

/// Tags and meta that the collectors set, which a bare name is likely to mean.
const USUAL_LABELS: [&str; 8] = ["source", "group", "unit", "oldname", "hostname", "cluster", "device", "filesystem"];

/// Looks up a tag or a meta entry with `find`. As in cc-lib, `typeid` and `stypeid` fall back to
/// `type-id` and `stype-id`.
pub fn look_up_label<T>(key: &str, find: impl Fn(&str) -> Option<T>) -> Option<T> {
    find(key).or_else(|| find(label_alias(key)?))
}

/// Returns the key that [`look_up_label`] falls back to, or `None` if there is none for `key`.
pub fn label_alias(key: &str) -> Option<&'static str> {
    match key {
        "typeid" => Some("type-id"),
        "stypeid" => Some("stype-id"),
        _ => None,
    }
}

/// Reads a condition for a [`SeriesScope`](crate::SeriesScope), in which a bare name is a meta entry or a tag.
pub fn read_series_condition(setting: &JsonSetting<'_>) -> Result<Expr, Problem> {
    let mut environment = ExprEnvironment::new(node::hwthreads);
    environment.allows_free_names = true;
    let condition =
        environment.compile_condition(setting.text()?).map_err(|error| error.into_problem(setting.problem("")))?;
    warn_about_free_names(&condition, setting);
    Ok(condition)
}

/// Reads a condition as [`read_series_condition`] does, and refuses one that doesn't decide for a whole series.
pub fn read_series_selector(setting: &JsonSetting<'_>) -> Result<Expr, Problem> {
    let condition = read_series_condition(setting)?;
    let mut reads_sample = false;
    condition.visit_inputs(&mut |input| {
        use MessageSection::Fields;
        reads_sample |= matches!(input, ExprInput::Time | ExprInput::Entry(Fields, _) | ExprInput::All(Fields));
    });
    if reads_sample {
        return Err(setting.problem("this condition chooses whole series, so it can't read a value or the time"));
    }
    Ok(condition)
}

/// Warns about each unusual bare name in `condition`, which was read from `setting`. A bare name
/// may be any tag, so a misspelled one can't be an error.
pub fn warn_about_free_names(condition: &Expr, setting: &JsonSetting<'_>) {
    condition.visit_inputs(&mut |input| {
        if let ExprInput::Free(name) = input
            && !USUAL_LABELS.contains(&name.as_str())
        {
            let message = format!("{name} is taken for a field, meta or a tag; if so, write tag.{name} or the like");
            setting.warn(setting.problem(message));
        }
    });
}
