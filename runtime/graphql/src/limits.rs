//! What one request may ask for.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_graphql::ServerError;
use async_graphql::parser::parse_query;
use async_graphql::parser::types::{Selection, SelectionSet};
use ccrt_jobs::{Error, Metrics};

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
    let depths = query.bytes().scan(0_usize, |depth, byte| {
        *depth = if b"{[(".contains(&byte) { *depth + 1 } else { depth.saturating_sub(b"}])".contains(&byte).into()) };
        Some(*depth)
    });
    if depths.max() > Some(MAX_BRACKETS) {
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

/// Counts the values of the series in one reply.
#[derive(Default)]
pub(crate) struct Values(AtomicUsize);

impl Values {
    pub(crate) fn spend(&self, count: usize) -> Result<(), Error> {
        let total = self.0.fetch_add(count, Relaxed).saturating_add(count);
        let advice = || {
            Error::Invalid(format!("a reply may have {MAX_VALUES} values; ask for less, or for a coarser resolution"))
        };
        (total <= MAX_VALUES).then_some(()).ok_or_else(advice)
    }
}

/// Where nothing is found, a fault says why.
pub(crate) fn unless_all_failed(metrics: Metrics) -> Result<Metrics, Error> {
    match metrics.faults.first_key_value().filter(|_| metrics.data.is_empty()) {
        Some((metric, fault)) => Err(Error::unavailable(fault).about(metric)),
        None => Ok(metrics),
    }
}
