//! From another database's series to ClusterCockpit's names, tags and units.

use std::net::Ipv6Addr;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, ObjectReader};
use ccrt_message::{Number, Series, SeriesBuilder, ValueType};

/// How a series gets its tags. A metric's own settings go on top of its receiver's.
#[derive(Clone)]
pub(super) struct Tagging {
    hostname_label: String,
    strips_domain: bool,
    /// Keys and values.
    tags: Vec<(String, String)>,
    /// Labels, and the tags that they become.
    labels: Vec<(String, String)>,
}

impl Tagging {
    /// Reads a receiver's `hostname_label`, `strip_domain`, `tags` and `labels`.
    pub(super) fn read(options: &mut ObjectReader<'_>, hostname_label: &str) -> Result<Self, ConfigError> {
        Self { hostname_label: hostname_label.into(), strips_domain: false, tags: Vec::new(), labels: Vec::new() }
            .overridden_by(options)
    }

    fn overridden_by(&self, options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self {
            hostname_label: options.optional("hostname_label")?.unwrap_or_else(|| self.hostname_label.clone()),
            strips_domain: options.optional("strip_domain")?.unwrap_or(self.strips_domain),
            tags: [self.tags.clone(), read_pairs(options, "tags")?].concat(),
            labels: [self.labels.clone(), read_pairs(options, "labels")?].concat(),
        })
    }

    /// Gives `builder` its tags, with `label` to look up the labels, and returns the series.
    pub(super) fn finish<'a>(
        &self,
        builder: &mut SeriesBuilder,
        label: impl Fn(&str) -> Option<&'a str>,
        source: &str,
    ) -> Result<Series, String> {
        let label = |name: &str| label(name).filter(|value| !value.is_empty());
        if let Some(instance) = label(&self.hostname_label) {
            builder.tag("hostname", host_of(instance, self.strips_domain));
        }
        for (key, value) in &self.tags {
            builder.tag(key, value);
        }
        for (tag, value) in self.labels.iter().filter_map(|(name, tag)| Some((tag, label(name)?))) {
            builder.tag(tag, value);
        }
        builder.meta("source", source).field("value", ValueType::Float).build().map_err(|invalid| invalid.to_string())
    }
}

fn read_pairs(options: &mut ObjectReader<'_>, key: &'static str) -> Result<Vec<(String, String)>, ConfigError> {
    let read_pair = |(key, node): &(String, ConfigNode)| {
        let value: String = node.get()?;
        check(SeriesBuilder::new("any").tag(key, &value), node)?;
        Ok((key.clone(), value))
    };
    options.entries(key)?.iter().map(read_pair).collect()
}

/// The series, or else a problem at the node that its text came from.
fn check(builder: &mut SeriesBuilder, node: &ConfigNode) -> Result<Series, ConfigError> {
    builder.field("value", ValueType::Float).build().map_err(|invalid| node.key_problem(invalid))
}

/// The host in `n01:9100`, `[::1]:9100` or `n01`.
fn host_of(instance: &str, strips_domain: bool) -> &str {
    let is_port = |text: &str| text.parse::<u16>().is_ok() && instance.parse::<Ipv6Addr>().is_err();
    let host = instance.rsplit_once(':').filter(|(_, port)| is_port(port)).map_or(instance, |(host, _)| host);
    let host = host.trim_matches(['[', ']']);
    match host.split_once('.') {
        Some((short, _)) if strips_domain && host.parse::<std::net::IpAddr>().is_err() => short,
        _ => host,
    }
}

/// One entry of `metrics`.
pub(super) struct Metric {
    /// The name, the unit, and the tag `type` unless another is set.
    template: Series,
    tagging: Tagging,
    scale: f64,
}

impl Metric {
    /// Reads the entries of `metrics`, each with the node of its query.
    pub(super) fn read_all(metrics: &ConfigNode, tagging: &Tagging) -> Result<Vec<(Self, ConfigNode)>, ConfigError> {
        match metrics.entries()? {
            [] => Err(metrics.problem("name at least one metric")),
            entries => entries.iter().map(|(name, entry)| Self::read(name, entry, tagging)).collect(),
        }
    }

    fn read(name: &str, entry: &ConfigNode, tagging: &Tagging) -> Result<(Self, ConfigNode), ConfigError> {
        let entry = match entry.json() {
            ConfigValue::Text(_) | ConfigValue::List(_) => {
                entry.with_json(ConfigValue::Object(vec![("query".into(), entry.clone())]))
            }
            _ => entry.clone(),
        };
        let mut options = entry.table()?;
        let query = options.required("query")?;
        let mut template = SeriesBuilder::new(name);
        if let Some(unit) = options.optional::<String>("unit")? {
            template.meta("unit", &unit);
        }
        let metric = Self {
            template: check(template.tag("type", "node"), &entry)?,
            tagging: tagging.overridden_by(&mut options)?,
            scale: options.child("scale").map_or(Ok(1.0), read_factor)?,
        };
        options.finish();
        Ok((metric, query))
    }

    pub(super) fn name(&self) -> &str {
        self.template.name()
    }

    /// The series for one with the labels that `label` looks up.
    pub(super) fn series<'a>(&self, label: impl Fn(&str) -> Option<&'a str>, source: &str) -> Result<Series, String> {
        match self.tagging.finish(SeriesBuilder::default().start_from(&self.template), label, source) {
            Ok(series) if series.tag("hostname").is_some() => Ok(series),
            // The router would take it for this node's.
            Ok(_) => Err(format!("{}: a series has no label \"{}\"", self.name(), self.tagging.hostname_label)),
            Err(invalid) => Err(format!("{}: {invalid}", self.name())),
        }
    }

    pub(super) fn value(&self, raw: f64) -> Number {
        Number::Float(raw * self.scale)
    }
}

fn read_factor(node: &ConfigNode) -> Result<f64, ConfigError> {
    let factor = if let ConfigValue::Number(digits) = node.json() { digits.parse::<f64>().ok() } else { None };
    factor.filter(|factor| factor.is_finite()).ok_or_else(|| node.expected("a number"))
}

/// The text of a query, from a string or a list of lines.
pub(super) fn read_query(node: &ConfigNode) -> Result<String, ConfigError> {
    let query = node.one_or_many().iter().map(ConfigNode::get).collect::<Result<Vec<String>, _>>()?.join("\n");
    if query.trim().is_empty() { Err(node.problem("the query is empty")) } else { Ok(query) }
}

#[cfg(test)]
mod tests {
    use super::host_of;

    #[test]
    fn the_host_of_an_instance() {
        let instances = ["n1", "n1:9100", "n1.example.org:9100", "10.0.0.1:9100", "[::1]:9100", "fe80::1"];
        assert_eq!(
            instances.map(|it| host_of(it, false)),
            ["n1", "n1", "n1.example.org", "10.0.0.1", "::1", "fe80::1"]
        );
        assert_eq!(instances.map(|it| host_of(it, true)), ["n1", "n1", "n1", "10.0.0.1", "::1", "fe80::1"]);
    }
}
