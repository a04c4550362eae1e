//! Turns the labels of another database's series into ClusterCockpit's tags.

use std::net::{IpAddr, Ipv6Addr};

use ccrt_config::{ConfigError, ConfigNode, FromNode, schema};
use ccrt_message::{Series, SeriesBuilder, ValueType};
use schemars::JsonSchema;
use serde::Deserialize;

/// The options that turn another database's labels into tags, as written in the configuration file. A metric's options
/// apply on top of its receiver's.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawTagMappingConfig {
    /// The label or column that gives the tag `hostname`, without its port.
    /// The default is "instance", or "host" for flux.
    hostname_label: Option<String>,
    /// If true, the host's name is cut at its first dot, unless it is an IP address. The default is false.
    strip_domain: Option<bool>,
    /// Fixed tags for every series. A metric's are added to the receiver's.
    #[serde(default)]
    tags: CheckedTagPairs,
    /// The labels to keep, each with the name of the tag that it becomes.
    #[serde(default)]
    labels: CheckedTagPairs,
}

/// The entries of the configuration key `tags` or `labels`. Each pair is checked to be valid as a tag while the file is
/// read, so that an error can point to the entry.
#[derive(Default)]
struct CheckedTagPairs(Vec<(String, String)>);

impl FromNode for CheckedTagPairs {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut pairs = Vec::new();
        for (key, value_node) in node.entries()? {
            let value: String = value_node.get()?;
            build_configured_series(SeriesBuilder::new("any").tag(key, &value), value_node)?;
            pairs.push((key.clone(), value));
        }
        Ok(Self(pairs))
    }
}

ccrt_config::config_field!(CheckedTagPairs, |generator| schema::map_of(generator.subschema_for::<String>()));

/// The rules by which a series of another database gets its tags: the checked form of [`RawTagMappingConfig`].
#[derive(Clone)]
pub(super) struct TagMapping {
    /// The label that gives the tag `hostname`.
    pub(super) hostname_label: String,
    /// True if a host's name is cut at its first dot.
    strips_domain: bool,
    /// The key and the value of each fixed tag. Of two with the same key, the later one counts.
    fixed_tags: Vec<(String, String)>,
    /// The name of each label that is kept, and the key of the tag that it becomes.
    kept_labels: Vec<(String, String)>,
}

impl TagMapping {
    /// Makes a receiver's mapping.
    pub(super) fn new(raw_config: RawTagMappingConfig, default_hostname_label: &str) -> Self {
        let defaults = Self {
            hostname_label: default_hostname_label.into(),
            strips_domain: false,
            fixed_tags: Vec::new(),
            kept_labels: Vec::new(),
        };
        defaults.overridden_by(raw_config)
    }

    /// Returns this mapping with the settings of `raw_config` on top.
    pub(super) fn overridden_by(mut self, raw_config: RawTagMappingConfig) -> Self {
        if let Some(hostname_label) = raw_config.hostname_label {
            self.hostname_label = hostname_label;
        }
        if let Some(strips_domain) = raw_config.strip_domain {
            self.strips_domain = strips_domain;
        }
        self.fixed_tags.extend(raw_config.tags.0);
        self.kept_labels.extend(raw_config.labels.0);
        self
    }

    /// Adds the tags and the meta `source` to `builder`, and returns the series.
    ///
    /// `find_label` returns the value of one of the original series' labels. An empty label counts as absent.
    pub(super) fn build_series<'a>(
        &self,
        builder: &mut SeriesBuilder,
        find_label: impl Fn(&str) -> Option<&'a str>,
        meta_source: &str,
    ) -> Result<Series, String> {
        if let Some(instance) = find_label(&self.hostname_label)
            && !instance.is_empty()
        {
            builder.tag("hostname", host_of(instance, self.strips_domain));
        }
        for (key, value) in &self.fixed_tags {
            builder.tag(key, value);
        }
        for (label, key) in &self.kept_labels {
            if let Some(value) = find_label(label)
                && !value.is_empty()
            {
                builder.tag(key, value);
            }
        }

        builder.meta("source", meta_source).field("value", ValueType::Float);
        builder.build().map_err(|invalid| invalid.to_string())
    }
}

/// Builds a series of floats whose name or tags come from the configuration. An error points to the key of `node`.
pub(super) fn build_configured_series(builder: &mut SeriesBuilder, node: &ConfigNode) -> Result<Series, ConfigError> {
    builder.field("value", ValueType::Float).build().map_err(|invalid| node.key_error(invalid))
}

/// Returns the host in an instance such as `n01:9100`, `[::1]:9100` or `n01`.
fn host_of(instance: &str, strips_domain: bool) -> &str {
    let host = match instance.rsplit_once(':') {
        Some((host, port)) if port.parse::<u16>().is_ok() && instance.parse::<Ipv6Addr>().is_err() => host,
        _ => instance,
    };
    let host = host.trim_matches(['[', ']']);
    match host.split_once('.') {
        Some((short_name, _)) if strips_domain && host.parse::<IpAddr>().is_err() => short_name,
        _ => host,
    }
}

#[cfg(test)]
mod tests {
    use super::host_of;

    #[test]
    fn the_host_of_an_instance() {
        let instances = ["n1", "n1:9100", "n1.example.org:9100", "10.0.0.1:9100", "[::1]:9100", "fe80::1"];
        assert_eq!(
            instances.map(|instance| host_of(instance, false)),
            ["n1", "n1", "n1.example.org", "10.0.0.1", "::1", "fe80::1"]
        );
        assert_eq!(instances.map(|instance| host_of(instance, true)), ["n1", "n1", "n1", "10.0.0.1", "::1", "fe80::1"]);
    }
}
