//! Makes a collector's series, and honours `exclude_metrics`.

use ccrt_config::{Node, Problem, Table};
use ccrt_message::{Series, SeriesBuilder, ValueType};

pub(crate) const NODE: (&str, &str) = ("type", "node");

pub(crate) struct Metrics {
    source: &'static str,
    group: &'static str,
    excluded: Vec<String>,
}

impl Metrics {
    /// Reads `exclude_metrics`, and warns about what isn't among `names`.
    pub(crate) fn read<'a>(
        options: &mut Table<'_>,
        (source, group): (&'static str, &'static str),
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, Problem> {
        let names: Vec<_> = names.into_iter().map(|name| (name, ())).collect();
        let mut excluded = Vec::new();
        for node in options.or_default::<Vec<Node>>("exclude_metrics")? {
            let name: String = node.get()?;
            if let Err(message) = ccrt_config::choose("metric", &name, &names) {
                node.warn(node.problem(message));
            }
            excluded.push(name);
        }
        Ok(Self { source, group, excluded })
    }

    /// Nothing if the metric is excluded, or if a device has a name that no tag can hold.
    pub(crate) fn series(
        &self,
        name: &str,
        value_type: ValueType,
        tags: &[(&str, &str)],
        unit: Option<&str>,
    ) -> Option<Series> {
        if self.excluded.iter().any(|excluded| excluded == name) {
            return None;
        }
        let mut builder = SeriesBuilder::new(name);
        builder.field("value", value_type).meta("source", self.source).meta("group", self.group);
        tags.iter().fold(&mut builder, |builder, (key, value)| builder.tag(key, value));
        unit.map(|unit| builder.meta("unit", unit));
        builder.build().inspect_err(|invalid| tracing::warn!("{}: leaving out {name}: {invalid}", self.source)).ok()
    }
}
