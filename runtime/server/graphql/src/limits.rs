//! What one request may ask for.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_graphql::ServerError;
use async_graphql::parser::parse_query;
use async_graphql::parser::types::{Selection, SelectionSet};
use ccrt_jobs::ServiceError;

pub(crate) const MAX_REQUEST_BYTES: usize = 1 << 20;

/// The usual query for the schema itself is 13 levels deep.
pub(crate) const MAX_DEPTH: usize = 16;

/// A field costs 1, times the size of its page. Those below cost more.
pub(crate) const MAX_COST: usize = 250_000;

/// A query to the database for each item of a list.
pub(crate) const LOOKUP: usize = 20;

/// A pass over many jobs, or the series of one.
pub(crate) const SCAN: usize = 5000;

/// The series of many jobs or nodes.
pub(crate) const SURVEY: usize = 50_000;

/// So many jobs' series are read for one field.
pub(crate) const MAX_SURVEYED_JOBS: i64 = 500;

const MAX_SELECTIONS: usize = 10_000;
const MAX_BRACKETS: usize = 64;
const MAX_VALUES: usize = 16 << 20;

/// Refuses a query that is huge once its fragments are expanded, before the validation expands them.
pub(crate) fn check_size(query: &str) -> Result<(), ServerError> {
    let depth = depth_of_brackets(query.as_bytes()).ok_or_else(|| ServerError::new("A string has no end.", None))?;
    if depth > MAX_BRACKETS {
        return Err(ServerError::new("Query is nested too deep.", None));
    }
    let document = parse_query(query)?;
    let operations = document.operations.iter().map(|(_, operation)| &operation.node.selection_set.node);
    let mut sets: Vec<&SelectionSet> =
        operations.chain(document.fragments.values().map(|one| &one.node.selection_set.node)).collect();
    let mut count = 0;
    while let Some(set) = sets.pop() {
        count += set.items.len();
        if count > MAX_SELECTIONS {
            return Err(ServerError::new(format!("Query has more than {MAX_SELECTIONS} fields."), None));
        }
        sets.extend(set.items.iter().filter_map(|item| match &item.node {
            Selection::Field(field) => Some(&field.node.selection_set.node),
            Selection::InlineFragment(fragment) => Some(&fragment.node.selection_set.node),
            Selection::FragmentSpread(spread) => {
                Some(&document.fragments.get(&spread.node.fragment_name.node)?.node.selection_set.node)
            }
        }));
    }
    Ok(())
}

/// The parser recurses for each. Those in strings and comments don't count.
fn depth_of_brackets(mut rest: &[u8]) -> Option<usize> {
    const BLOCK: &[u8] = br#"""""#;
    let mut depth = 0_usize;
    let mut deepest = 0;
    while let [first, after @ ..] = rest {
        rest = match first {
            b'"' if rest.starts_with(BLOCK) => skip_string(&rest[BLOCK.len()..], BLOCK, &[br#"\""""#])?,
            b'"' => skip_string(after, b"\"", &[br#"\""#, br"\\"])?,
            b'#' => &after[after.iter().take_while(|byte| !b"\r\n".contains(byte)).count()..],
            _ => after,
        };
        depth = if b"{[(".contains(first) { depth + 1 } else { depth.saturating_sub(b"}])".contains(first).into()) };
        deepest = deepest.max(depth);
    }
    Some(deepest)
}

/// What follows the string's `end`.
fn skip_string<'a>(mut rest: &'a [u8], end: &[u8], escapes: &[&[u8]]) -> Option<&'a [u8]> {
    while let [_, after @ ..] = rest {
        if let Some(beyond) = rest.strip_prefix(end) {
            return Some(beyond);
        }
        rest = escapes.iter().find_map(|escape| rest.strip_prefix(*escape)).unwrap_or(after);
    }
    None
}

/// Counts the values of the series in one reply.
#[derive(Default)]
pub(crate) struct Values(AtomicUsize);

impl Values {
    pub(crate) fn spend(&self, count: usize) -> Result<(), ServiceError> {
        let total = self.0.fetch_add(count, Relaxed).saturating_add(count);
        let advice = || {
            ServiceError::Invalid(format!(
                "a reply may have {MAX_VALUES} values; ask for less, or for a coarser resolution"
            ))
        };
        (total <= MAX_VALUES).then_some(()).ok_or_else(advice)
    }
}
