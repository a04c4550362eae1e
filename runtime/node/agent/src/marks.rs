//! Tells which parts of a configuration a reload has changed.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};

/// The keys that name a certificate or a secret, whose renewal counts as a change.
const FILE_KEYS: [&str; 5] = ["ca_file", "cert_file", "file", "key_file", "nkey_file"];

/// For each part, a text that is the same for as long as the part is.
#[derive(Default)]
pub(crate) struct Marks {
    earlier: HashMap<String, String>,
    present: HashMap<String, String>,
}

impl Marks {
    /// For the configuration after this one.
    pub(crate) fn successor(&self) -> Self {
        Self { earlier: self.present.clone(), present: HashMap::new() }
    }

    /// Builds a part, unless the one that runs is still right.
    pub(crate) fn if_changed<T>(
        &mut self,
        part: String,
        mark: String,
        build: impl FnOnce() -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        let is_same = self.earlier.get(&part) == Some(&mark);
        self.present.insert(part, mark);
        (!is_same).then(build).transpose()
    }
}

/// The mark of a sink or receiver, whose rules have one of their own.
pub(crate) fn mark_of_peer(entry: &ConfigNode) -> String {
    let ConfigValue::Object(entries) = entry.json() else { return entry.to_json() };
    let entries = entries.iter().filter(|(key, _)| !key.eq_ignore_ascii_case("process_messages"));
    let marks = entries.map(|(key, value)| {
        let file = FILE_KEYS.contains(&key.as_str()).then(|| value.input_path().ok()?.metadata().ok()).flatten();
        format!("{key:?}:{}{:?}", mark_of_peer(value), file.map(|file| (file.ino(), file.mtime(), file.mtime_nsec())))
    });
    format!("{{{}}}", marks.collect::<Vec<_>>().join(","))
}
