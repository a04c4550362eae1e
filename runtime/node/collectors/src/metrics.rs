//! Makes a collector's series, and honours `exclude_metrics`.

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_message::{Series, SeriesBuilder, ValueType};

pub(crate) const NODE: (&str, &str) = ("type", "node");

/// For a collector whose metrics are named by the node.
pub(crate) const ANY_NAME: [&str; 0] = [];

/// What the reference's manual calls some metrics, and what they are called.
const MANUAL_NAMES: [(&str, &str); 4] = [
    ("nfsio_oread", "nfsio_dread"),
    ("nfsio_owrite", "nfsio_dwrite"),
    ("beegfs_cmeta_refrEnt", "beegfs_cmeta_refrEn"),
    ("beegfs_cstorage_endbg", "beegfs_cstorage_gendbg"),
];

/// A collector's meta entries `source` and `group`.
pub(crate) type Origin = (&'static str, &'static str);

#[derive(Clone, Default)]
pub(crate) struct Metrics {
    meta: Vec<(&'static str, String)>,
    excluded: Vec<String>,
}

impl Metrics {
    /// Reads `exclude_metrics`, and warns about what isn't among `names`.
    pub(crate) fn read(
        options: &mut ObjectReader<'_>,
        origin: Origin,
        names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Self::read_prefixed(options, origin, "", names)
    }

    /// The same, where a name may lack `prefix`, and then stands for its rate and difference too.
    pub(crate) fn read_prefixed(
        options: &mut ObjectReader<'_>,
        (source, group): Origin,
        prefix: &str,
        names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let metrics = Self::default().with_meta("source", source).with_meta("group", group);
        metrics.excluding(options.or_default("exclude_metrics")?, prefix, names)
    }

    /// Also leaves out the metrics in `list`.
    pub(crate) fn excluding(
        mut self,
        list: Vec<ConfigNode>,
        prefix: &str,
        names: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let names: Vec<_> = names.into_iter().map(|name| (name, ())).collect();
        for node in list {
            let given: String = node.get()?;
            let is_short = !given.starts_with(prefix);
            let name = if is_short { format!("{prefix}{given}") } else { given };
            let name = canonical_name(&name);
            if let (false, Err(message)) = (names.is_empty(), ccrt_config::choose("metric", name, &names)) {
                node.warn(node.problem(message));
            }
            let suffixes: &[_] = if is_short { &["", "_bw", "_diff"] } else { &[""] };
            self.excluded.extend(suffixes.iter().map(|suffix| format!("{name}{suffix}")));
        }
        Ok(self)
    }

    /// Gives each series a meta entry, in place of an earlier one with that key.
    pub(crate) fn with_meta(mut self, key: &'static str, value: &str) -> Self {
        if !value.is_empty() {
            self.meta.push((key, value.to_owned()));
        }
        self
    }

    pub(crate) fn is_excluded(&self, name: &str) -> bool {
        self.excluded.iter().any(|excluded| excluded == name)
    }

    /// Nothing if the metric is excluded, or if a device has a name that no tag can hold.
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
        self.meta.iter().fold(&mut builder, |builder, (key, value)| builder.meta(key, value));
        tags.iter().fold(&mut builder, |builder, (key, value)| builder.tag(key, value));
        unit.filter(|unit| !unit.is_empty()).map(|unit| builder.meta("unit", unit));
        builder.build().inspect_err(|invalid| tracing::warn!("leaving out the metric {name:?}: {invalid}")).ok()
    }
}

/// The name under which a metric is reported.
pub(crate) fn canonical_name(name: &str) -> &str {
    MANUAL_NAMES.iter().find(|names| names.0 == name).map_or(name, |names| names.1)
}
