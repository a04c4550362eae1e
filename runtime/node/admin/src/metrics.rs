//! An agent's status in Prometheus's text format.

use std::collections::BTreeMap;

use ccrt_api::{AgentStatus, PartKind};

pub(crate) fn exposition(status: &AgentStatus) -> String {
    let mut families = BTreeMap::<String, String>::new();
    for part in &status.parts {
        let escaped = part.name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = if part.kind == PartKind::Router { String::new() } else { format!("{{name=\"{escaped}\"}}") };
        for (key, count, is_gauge) in part.readings() {
            let (key, value) = if key == "time" {
                ("time_seconds", (count as f64 / 1e9).to_string())
            } else {
                (key, count.to_string())
            };
            let (suffix, kind) = if is_gauge { ("", "gauge") } else { ("_total", "counter") };
            let name = format!("ccrt_{}_{key}{suffix}", part.kind);
            let sample = format!("{name}{labels} {value}\n");
            *families.entry(name).or_insert_with_key(|name| format!("# TYPE {name} {kind}\n")) += &sample;
        }
    }
    families.into_values().collect()
}
