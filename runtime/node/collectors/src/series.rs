//! Makes a collector's series, and applies the configuration key `exclude_metrics`.
//!
//! A series is the part of a message that repeats: its name, its tags, its meta entries and the type of its value.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use ccrt_config::{Located, choose};
use ccrt_message::{Series, SeriesBuilder, ValueType};

/// The tag of a series that is about the whole node.
pub(crate) const NODE_TAG: (&str, &str) = ("type", "node");

/// The empty list of known names, for a collector that takes its names from the node. Any name may then be excluded.
pub(crate) const ANY_METRIC_NAME: [&str; 0] = [];

/// A factory for the series of one collector, which adds the meta entries that they share.
///
/// An excluded metric gets `None` in place of a series, and no value is sent for `None`.
#[derive(Clone, Default)]
pub(crate) struct SeriesFactory {
    meta: Vec<(&'static str, String)>,
    excluded_names: Vec<String>,
}

impl SeriesFactory {
    /// Returns a factory whose series have the meta entries `source` and `group`, as in cc-metric-collector
    /// (ClusterCockpit's node agent).
    pub(crate) fn new(source: &str, group: &str) -> Self {
        Self::default().with_meta("source", source).with_meta("group", group)
    }

    /// Gives each series a meta entry, which replaces an earlier one with the same key. An empty value is ignored.
    pub(crate) fn with_meta(mut self, key: &'static str, value: &str) -> Self {
        if !value.is_empty() {
            self.meta.push((key, value.to_owned()));
        }
        self
    }

    /// Excludes the metrics that the operator has listed, and warns about each that isn't among `known_names`.
    pub(crate) fn excluding(
        self,
        excluded: &[Located<String>],
        known_names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        let prefix = "";
        self.excluding_with_prefix(excluded, prefix, known_names)
    }

    /// Works like [`Self::excluding`], but a listed name may lack `prefix`.
    ///
    /// Such a short name excludes the metric's rate (`_bw`) and difference (`_diff`) too.
    pub(crate) fn excluding_with_prefix(
        mut self,
        excluded: &[Located<String>],
        prefix: &str,
        known_names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Self {
        let choices: Vec<_> = known_names.into_iter().map(|name| (name, ())).collect();
        for Located { value: listed, node } in excluded {
            let is_short = !listed.starts_with(prefix);
            let full_name = if is_short { format!("{prefix}{listed}") } else { listed.clone() };
            let name = canonical_name(&full_name);
            if !choices.is_empty()
                && let Err(message) = choose("metric", name, &choices)
            {
                node.warn(node.error(message));
            }

            self.excluded_names.push(name.to_owned());
            if is_short {
                self.excluded_names.push(format!("{name}_bw"));
                self.excluded_names.push(format!("{name}_diff"));
            }
        }
        self
    }

    pub(crate) fn is_excluded(&self, name: &str) -> bool {
        self.excluded_names.iter().any(|excluded| excluded == name)
    }

    /// Makes a series with the one field `value`. An empty `unit` counts as none.
    ///
    /// Returns `None` if the metric is excluded. A series that is invalid, as when a device has a name that no tag can
    /// hold, gives `None` and a warning in the log.
    pub(crate) fn series(
        &self,
        name: &str,
        value_type: ValueType,
        tags: &[(&str, &str)],
        unit: Option<&str>,
    ) -> Option<Series> {
        if self.is_excluded(name) {
            return None;
        }

        let mut builder = SeriesBuilder::new(name);
        builder.field("value", value_type);
        for (key, value) in &self.meta {
            builder.meta(key, value);
        }
        for (key, value) in tags {
            builder.tag(key, value);
        }
        if let Some(unit) = unit
            && !unit.is_empty()
        {
            builder.meta("unit", unit);
        }

        match builder.build() {
            Ok(series) => Some(series),
            Err(invalid) => {
                tracing::warn!("leaving out the metric {name:?}: {invalid}");
                None
            }
        }
    }
}

/// Returns the name under which a metric is reported. cc-metric-collector's manual spells four names differently.
pub(crate) fn canonical_name(name: &str) -> &str {
    match name {
        "nfsio_oread" => "nfsio_dread",
        "nfsio_owrite" => "nfsio_dwrite",
        "beegfs_cmeta_refrEnt" => "beegfs_cmeta_refrEn",
        "beegfs_cstorage_endbg" => "beegfs_cstorage_gendbg",
        _ => name,
    }
}
