//! Tells which parts of a configuration a reload has changed.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};

/// The configuration keys that name a file with a certificate or a secret. Renewing such a file counts as a change.
const FILE_KEYS: [&str; 5] = ["ca_file", "cert_file", "file", "key_file", "nkey_file"];

/// A comparison of a new configuration with the running one, by which a reload rebuilds only the changed parts.
///
/// A part is a collector, a receiver, a sink, a list of rules or the aggregators. Each has a name, such as `sink.out`,
/// and a fingerprint: a text that changes when the part does.
#[derive(Default)]
pub(crate) struct ConfigDiff {
    /// The fingerprints of the running configuration, by the part's name.
    running: HashMap<String, String>,
    /// The fingerprints of the new configuration that have been recorded so far.
    new: HashMap<String, String>,
}

impl ConfigDiff {
    /// Returns the comparison for the next reload, in which this configuration is the running one.
    pub(crate) fn for_next_config(&self) -> Self {
        Self { running: self.new.clone(), new: HashMap::new() }
    }

    /// Records the part's fingerprint, and builds the part if it is new or has changed.
    ///
    /// `None` means that the running part can stay.
    pub(crate) fn build_if_changed<T>(
        &mut self,
        part: String,
        fingerprint: String,
        build: impl FnOnce() -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        let is_unchanged = self.running.get(&part) == Some(&fingerprint);
        self.new.insert(part, fingerprint);
        if is_unchanged {
            return Ok(None);
        }
        build().map(Some)
    }
}

/// Returns the fingerprint of a sink's or a receiver's entry.
///
/// The entry's rules are left out, because they can be replaced without reconnecting.
pub(crate) fn peer_fingerprint(entry: &ConfigNode) -> String {
    let ConfigValue::Object(entries) = entry.value() else { return entry.to_json() };
    let mut fingerprints = Vec::new();
    for (key, value) in entries {
        if key.eq_ignore_ascii_case("process_messages") {
            continue;
        }
        let mut fingerprint = format!("{key:?}:{}", peer_fingerprint(value));
        if FILE_KEYS.contains(&key.as_str())
            && let Ok(path) = value.input_path()
            && let Ok(file) = path.metadata()
        {
            fingerprint += &format!("({},{},{})", file.ino(), file.mtime(), file.mtime_nsec());
        }
        fingerprints.push(fingerprint);
    }
    format!("{{{}}}", fingerprints.join(","))
}
