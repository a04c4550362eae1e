//! Checks the names of subjects, streams and consumers in the configuration.

use ccrt_config::{ConfigError, ConfigNode, FromNode};
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

/// The name of a stream, a consumer or the like, which consists of letters, digits, `-` and `_`.
#[derive(Clone, Debug)]
pub struct NatsName(pub String);

impl FromNode for NatsName {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let name: String = node.get()?;
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(node.expected("a name of letters, digits, - and _"));
        }
        Ok(Self(name))
    }
}

ccrt_config::config_field!(NatsName, |_| json_schema!({"type": "string", "pattern": "^[A-Za-z0-9_-]+$"}));

/// A checked NATS subject without wildcards, such as one to publish on.
#[derive(Clone, Debug)]
pub struct NatsSubject(pub String);

impl FromNode for NatsSubject {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let allows_wildcards = false;
        read_subject(node, allows_wildcards).map(Self)
    }
}

ccrt_config::config_field!(NatsSubject, |_| json_schema!({"type": "string", "examples": ["metrics.alex"]}));

/// A checked NATS subject that may have the wildcards `*` and `>`.
#[derive(Clone, Debug)]
pub(super) struct NatsSubjectPattern(pub(super) String);

impl FromNode for NatsSubjectPattern {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let allows_wildcards = true;
        read_subject(node, allows_wildcards).map(Self)
    }
}

ccrt_config::config_field!(NatsSubjectPattern, |_| json_schema!({"type": "string", "examples": ["metrics.>"]}));

/// The subject of a NATS sink or receiver, as written in the configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawNatsSubjectConfig {
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
    /// The subject, such as "metrics.alex". A subject to subscribe to may have wildcards.
    #[schemars(with = "Option<String>")]
    subject: Option<ConfigNode>,
    /// Another name for `subject`.
    #[schemars(with = "Option<String>")]
    database: Option<ConfigNode>,
}

impl RawNatsSubjectConfig {
    /// Returns the subject, which is required. Pass `allows_wildcards` for a subject to subscribe to.
    pub fn subject(&self, allows_wildcards: bool) -> Result<String, ConfigError> {
        match self.subject.as_ref().or(self.database.as_ref()) {
            Some(subject) => read_subject(subject, allows_wildcards),
            None => Err(self.node.error(r#"the key "subject" is missing"#)),
        }
    }
}

/// Reads a value as a subject. Pass `allows_wildcards` for a subject to subscribe to.
pub fn read_subject(node: &ConfigNode, allows_wildcards: bool) -> Result<String, ConfigError> {
    let subject: String = node.get()?;
    for token in subject.split('.') {
        let is_printable = !token.is_empty() && !token.contains(|c: char| c.is_whitespace() || c.is_control());
        let is_wildcard = matches!(token, "*" | ">");
        if !is_printable || (is_wildcard && !allows_wildcards) {
            return Err(node.expected("a subject, such as \"metrics.alex\""));
        }
    }
    Ok(subject)
}
