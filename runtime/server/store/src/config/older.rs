//! The configuration's older shape, which has everything at the top.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue};

/// The keys that only the older shape has at the top.
const MARKS: [&str; 4] = ["http-api", "checkpoints", "archive", "retention-in-memory"];

/// The file in the current shape. Every value keeps its place, for errors.
pub(super) fn modernise(root: &ConfigNode) -> Result<ConfigNode, ConfigError> {
    let mut top = root.table()?;
    if top.child("metric-store").is_some() || MARKS.iter().all(|key| top.child(key).is_none()) {
        return Ok(root.clone());
    }
    let api = top.child("http-api").map_or(Ok(Vec::new()), |api| api.renamed(&[("address", "addr")]))?;
    let cleanup = top.child("archive").map(cleanup).transpose()?;
    let mut take = |key: &'static str| Some((key.to_owned(), top.child(key)?.clone()));
    let main = api.into_iter().chain(["jwt-public-key", "debug"].into_iter().filter_map(&mut take));
    let main = ("main".to_owned(), root.with_entries(main));
    let store = ["checkpoints", "retention-in-memory"].into_iter().filter_map(take).chain(cleanup);
    let store = ("metric-store".to_owned(), root.with_entries(store));
    Ok(root.with_entries(top.into_rest().into_iter().chain([main, store])))
}

/// `archive.interval` was an age. Here the retention is that, and clean-ups follow it.
fn cleanup(archive: &ConfigNode) -> Result<(String, ConfigNode), ConfigError> {
    let mut keys = archive.table()?;
    keys.child("interval");
    let mode = if keys.or_default("delete-instead")? { "delete" } else { "archive" };
    let mode = ("mode".to_owned(), archive.with_json(ConfigValue::Text(mode.into())));
    Ok(("cleanup".into(), archive.with_entries(keys.into_rest().into_iter().chain([mode]))))
}
