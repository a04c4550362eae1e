//! Names of tags, meta and fields.

use ccrt_settings::Setting;

use crate::{Expr, Input};

/// Tags and meta that the collectors set, which a bare name is likely to mean.
const USUAL_LABELS: [&str; 8] = ["source", "group", "unit", "oldname", "hostname", "cluster", "device", "filesystem"];

/// Finds a tag or a meta entry. In cc-lib `typeid` and `stypeid` stand for the keys with a hyphen.
pub fn look_up<T>(key: &str, find: impl Fn(&str) -> Option<T>) -> Option<T> {
    find(key).or_else(|| match key {
        "typeid" => find("type-id"),
        "stypeid" => find("stype-id"),
        _ => None,
    })
}

/// A bare name in a condition may be any tag, so a misspelled one can't be an error.
pub fn warn_about_free_names(condition: &Expr, setting: &Setting<'_>) {
    condition.for_each_input(&mut |input| {
        if let Input::Free(name) = input
            && !USUAL_LABELS.contains(&name.as_str())
        {
            setting.warn(
                setting.problem(format!(
                    "{name} is taken for a field, meta or a tag; if so, write tag.{name} or the like"
                )),
            );
        }
    });
}
