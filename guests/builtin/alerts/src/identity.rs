//! Decides which series share one alert.
//!
//! A table may change the tags of a series while its hardware stays the same, as when a job starts on a hot GPU. Such
//! tags don't tell one alert from another.

use ccrt_guest::{Label, Problem, Series};
use ccrt_settings::{JsonSetting, SettingKeys};

/// What the agent's configuration says about the origin of tags.
pub(crate) struct TagOrigins {
    /// Each tag that a rule takes from a table, with the tag by which it finds the row.
    table_tags: Vec<Label>,
    /// The name of each aggregate, with the tags that it groups by.
    aggregates: Vec<(String, Vec<String>)>,
}

impl TagOrigins {
    pub(crate) fn read(keys: &mut SettingKeys<'_>) -> Result<Self, Problem> {
        let table_tags = keys.optional("table_tags", JsonSetting::labels)?.unwrap_or_default();
        let mut aggregates = Vec::new();
        for aggregate in keys.items("aggregates")? {
            let mut keys = aggregate.keys()?;
            let mut group_tags = Vec::new();
            for key in keys.required("group_by")?.one_or_many()? {
                group_tags.push(key.text()?.trim_start_matches("tag.").to_owned());
            }
            aggregates.push((keys.required("name")?.scalar_text()?, group_tags));
        }
        Ok(Self { table_tags, aggregates })
    }

    /// Returns a text that is the same for all series that share an alert. The tags for which `always_counts` is true are
    /// a part of it wherever they come from.
    pub(crate) fn identity_of(&self, series: &Series, always_counts: impl Fn(&str) -> bool) -> String {
        // No name or tag has a control character.
        let mut identity = series.name.clone();
        for Label { key, value } in &series.tags {
            if always_counts(key) || !self.is_from_table(series, key) {
                identity.extend(["\n", key, "\t", value]);
            }
        }
        identity
    }

    /// Returns true if any rule takes the tag `key` from a table.
    pub(crate) fn is_table_tag(&self, key: &str) -> bool {
        self.table_tags.iter().any(|tag| tag.key == key)
    }

    /// Returns true if the tag `key` of `series` follows from its other tags. That isn't so for an aggregate's groups.
    fn is_from_table(&self, series: &Series, key: &str) -> bool {
        let is_group = |(name, group_tags): &(String, Vec<String>)| {
            *name == series.name && group_tags.iter().any(|tag| tag == key)
        };
        let has_row_key = |by: &str| by != key && (by == "name" || series.tag(by).is_some());
        self.table_tags.iter().any(|tag| tag.key == key && has_row_key(&tag.value))
            && !self.aggregates.iter().any(is_group)
    }
}
