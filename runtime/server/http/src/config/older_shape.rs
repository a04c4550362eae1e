//! Converts the file of a cc-backend before version 1.5, which has the keys of `main` and `auth` at its top.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.

use ccrt_config::{ConfigError, ConfigNode};
use serde::Deserialize;

/// Other spellings of the keys of `main`, each with the one that is read.
pub(super) const MAIN_ALIASES: [(&str, &str); 7] = [
    ("https-cert-file", "cert_file"),
    ("https-key-file", "key_file"),
    ("apiAllowedIPs", "api-allowed-ips"),
    ("apiSubjects", "api-subjects"),
    ("cron-frequency", "cron"),
    ("enable-resampling", "resampling"),
    ("ui-defaults", "ui"),
];

/// The keys at the top of an older file that belong in `auth`.
const AUTH_SECTIONS: &[&str] = &["jwts", "ldap", "oidc"];

/// The keys that stay at the top. All others belong in `main`.
const TOP_SECTIONS: &[&str] = &[
    "agents",
    "fleet",
    "archive",
    "auth",
    "clusters",
    "cron",
    "metric-store",
    "metric-store-external",
    "metrics",
    "modules",
    "nats",
];

/// The top-level keys, as written in the configuration file, whose presence tells the older layout from the current.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct RawServerFileShapeConfig {
    main: Option<ConfigNode>,
    main_file: Option<ConfigNode>,
    addr: Option<ConfigNode>,
    db: Option<ConfigNode>,
    jwts: Option<ConfigNode>,
}

impl RawServerFileShapeConfig {
    fn is_older_shape(&self) -> bool {
        let has_main = self.main.is_some() || self.main_file.is_some();
        !has_main && (self.addr.is_some() || self.db.is_some() || self.jwts.is_some())
    }
}

/// Returns the file in the current shape. Every value keeps its place in the file, for errors.
pub(super) fn to_current_shape(root: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let shape: RawServerFileShapeConfig = root.object_reader()?.read()?;
    if !shape.is_older_shape() {
        return Ok(root.clone());
    }

    let mut auth = Vec::new();
    let mut main = Vec::new();
    let mut other_sections = Vec::new();
    for (key, value) in root.entries_with_aliases(&MAIN_ALIASES)? {
        if AUTH_SECTIONS.contains(&key.as_str()) {
            auth.push((key, value));
        } else if TOP_SECTIONS.contains(&key.as_str()) {
            other_sections.push((key, value));
        } else {
            main.push((key, value));
        }
    }

    let mut sections = Vec::new();
    for (name, entries) in [("auth", auth), ("main", main)] {
        if !entries.is_empty() {
            sections.push((name.to_owned(), root.with_entries(entries)));
        }
    }
    sections.extend(other_sections);
    Ok(root.with_entries(sections))
}
