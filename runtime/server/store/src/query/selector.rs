//! Turns the types and ids of a query into paths below its host.

use super::budget::{OVERHEAD_VALUES, QueryTooLarge, ValueBudget};
use super::request::MetricQuery;

/// The path to one piece of a host that a query asks for, such as the socket for one of its `type-ids`.
pub(super) struct LevelSelector<'a> {
    /// The names of the levels that lead to the piece, such as `["socket0"]`. An empty list means the whole host.
    pub(super) level_names: Vec<String>,
    /// The id in the first level, such as `0`. `None` means that the selector is for the whole host.
    pub(super) type_id: Option<&'a String>,
    /// The id in the second level. `None` means that the query has no sub-type.
    pub(super) subtype_id: Option<&'a String>,
}

/// Returns a selector for each of the query's type ids, or for each pair of a type id and a sub-type id.
///
/// A query without a type has one selector, for the whole host. The number of pairs can be huge, so
/// their memory is taken from `budget` before they are made.
pub(super) fn selectors_of<'a>(
    query: &'a MetricQuery,
    budget: &mut ValueBudget,
) -> Result<Vec<LevelSelector<'a>>, QueryTooLarge> {
    let Some(type_name) = &query.type_name else {
        return Ok(vec![LevelSelector { level_names: Vec::new(), type_id: None, subtype_id: None }]);
    };
    budget.spend(cost_in_values(query, type_name))?;

    let mut selectors = Vec::new();
    for type_id in &query.type_ids {
        let Some(subtype) = &query.subtype else {
            let level_names = vec![format!("{type_name}{type_id}")];
            selectors.push(LevelSelector { level_names, type_id: Some(type_id), subtype_id: None });
            continue;
        };
        for subtype_id in &query.subtype_ids {
            let level_names = vec![format!("{type_name}{type_id}"), format!("{subtype}{subtype_id}")];
            selectors.push(LevelSelector { level_names, type_id: Some(type_id), subtype_id: Some(subtype_id) });
        }
    }
    Ok(selectors)
}

/// Returns the number of values that the selectors of a query count for. Four bytes of a name count as one value.
fn cost_in_values(query: &MetricQuery, type_name: &str) -> usize {
    let selectors_per_type_id = if query.subtype.is_some() { query.subtype_ids.len() } else { 1 };
    let selector_count = query.type_ids.len().saturating_mul(selectors_per_type_id);

    let subtype_bytes = query.subtype.as_ref().map_or(0, String::len);
    let name_bytes = type_name.len() + subtype_bytes + max_length(&query.type_ids) + max_length(&query.subtype_ids);
    selector_count.saturating_mul(OVERHEAD_VALUES + name_bytes / 4)
}

fn max_length(ids: &[String]) -> usize {
    ids.iter().map(String::len).max().unwrap_or(0)
}
