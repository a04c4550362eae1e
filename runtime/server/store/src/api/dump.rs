//! The route `debug`: the tree, with the chunks of each series.

use serde_json::{Map, Value, json};

use crate::QueryTooLarge;
use crate::memory::Series;
use crate::store::Shared;

/// What the description of a chunk counts for.
const VALUES_PER_CHUNK: usize = 128;

/// All at and below `path`, if there is any.
pub(super) fn dump(Shared { tree, options, .. }: &Shared, path: &[String]) -> Result<Option<Value>, QueryTooLarge> {
    let mut root = Map::new();
    let mut left = options.max_query_values;
    for host in tree.hosts() {
        let top = [host.name.cluster(), host.name.host()];
        if path.iter().zip(top).any(|(wanted, name)| wanted != name) {
            continue;
        }
        let contents = host.read();
        for series in
            contents.series().iter().filter(|series| series.key.place.is_within(path.get(2..).unwrap_or_default()))
        {
            left = left
                .checked_sub(series.chunks().len() * VALUES_PER_CHUNK)
                .ok_or(QueryTooLarge(options.max_query_values))?;
            let mut below = top.into_iter().chain(series.key.place.names()).skip(path.len());
            let level = below.try_fold(&mut root, |level, name| level.entry(name).or_insert(json!({})).as_object_mut());
            // A metric that has the name of a level gives way to it.
            level.map(|level| level.entry(&*series.key.metric).or_insert_with(|| chunks_of(series)));
        }
    }
    Ok((path.is_empty() || !root.is_empty()).then(|| json!({"data": root})))
}

fn chunks_of(series: &Series) -> Value {
    let step = series.grid.step;
    let chunks = series.chunks().iter().map(|chunk| {
        let start = series.grid.time(chunk.first()) - step / 2;
        json!({"start": start, "len": chunk.len(), "end": start + chunk.len() as i64 * step, "bytes": chunk.bytes()})
    });
    chunks.collect()
}
