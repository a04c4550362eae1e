//! Describes the store's tree with the chunks of each series, for the route `/api/debug`.
//!
//! A *chunk* is a block of consecutive values of one series. A *selector* is a path in the tree: a cluster, a host,
//! and then levels within the host, such as a socket.

use serde_json::{Map, Value, json};

use crate::memory::ChunkedSeries;
use crate::{MetricStore, QueryTooLarge};

/// The number of values that the description of one chunk counts as, towards the configuration key `max-query-values`.
/// This bounds the memory that a reply takes.
const VALUES_PER_CHUNK: usize = 128;

/// Returns the series at and below `selector`, as nested objects. `None` means that a selector matches no series.
pub(super) fn dump_tree(store: &MetricStore, selector: &[String]) -> Result<Option<Value>, QueryTooLarge> {
    let max_values = store.state.options.max_query_values;
    // The first two levels are the cluster and the host.
    let selector_in_host = selector.get(2..).unwrap_or_default();

    let mut root = Map::new();
    let mut remaining_values = max_values;
    for host in store.state.tree.hosts() {
        let host_path = [host.name.cluster(), host.name.host()];
        if selector.iter().zip(host_path).any(|(wanted, name)| wanted != name) {
            continue;
        }

        let contents = host.read();
        for series in contents.series() {
            if !series.key.level_path.is_within(selector_in_host) {
                continue;
            }
            let values = series.chunks().len() * VALUES_PER_CHUNK;
            remaining_values = remaining_values.checked_sub(values).ok_or(QueryTooLarge(max_values))?;

            let path = host_path.into_iter().chain(series.key.level_path.names()).skip(selector.len());
            // Where a metric has the name of a level, only the one that comes first is shown.
            if let Some(level) = object_at(&mut root, path) {
                level.entry(&*series.key.metric).or_insert_with(|| describe_chunks(series));
            }
        }
    }

    if root.is_empty() && !selector.is_empty() {
        return Ok(None);
    }
    Ok(Some(json!({"data": root})))
}

/// Returns the object at `path` below `root`, and adds missing levels. `None` means that a metric is in the way.
fn object_at<'a>(
    root: &mut Map<String, Value>,
    path: impl Iterator<Item = &'a str>,
) -> Option<&mut Map<String, Value>> {
    let mut level = root;
    for name in path {
        level = level.entry(name).or_insert(json!({})).as_object_mut()?;
    }
    Some(level)
}

/// Returns a list with the time range, the length and the size of each chunk of `series`.
fn describe_chunks(series: &ChunkedSeries) -> Value {
    let step = series.grid.step;
    let mut descriptions = Vec::new();
    for chunk in series.chunks() {
        let start = series.grid.time(chunk.first_slot()) - step / 2;
        let end = start + chunk.len() as i64 * step;
        descriptions.push(json!({"start": start, "len": chunk.len(), "end": end, "bytes": chunk.memory_bytes()}));
    }
    Value::Array(descriptions)
}
