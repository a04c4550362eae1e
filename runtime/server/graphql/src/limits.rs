//! The limits on one request: its size, the cost of its fields, and the number of values in its reply.
//!
//! A field's cost is an estimate of the work to answer it. Costs are summed and checked before the request runs.

use std::sync::atomic::{AtomicUsize, Ordering};

use ccrt_jobs::ServiceError;

pub(crate) const MAX_REQUEST_BYTES: usize = 1 << 20;

/// The deepest nesting of fields. The usual query for the schema itself is 13 levels deep.
pub(crate) const MAX_DEPTH: usize = 16;

pub(crate) const MAX_DIRECTIVES_PER_FIELD: usize = 8;

/// The limit for the costs of all fields together. A plain field costs 1, times the size of the page that it is on.
pub(crate) const MAX_COST: usize = 250_000;

/// The cost of a field that makes one small query to the database.
pub(crate) const LOOKUP_COST: usize = 20;

/// The cost of a field that passes over many jobs in the database, or reads the series of one job.
pub(crate) const SCAN_COST: usize = 5000;

/// The cost of a field that reads the series of many jobs or nodes.
pub(crate) const MANY_SERIES_COST: usize = 50_000;

const MAX_REPLY_VALUES: usize = 16 << 20;

/// Counts the values in one reply while it is built, and fails the request once there are too many. This bounds the
/// reply's memory, since a query's cost doesn't tell how long its series are.
#[derive(Default)]
pub(crate) struct ReplyValueBudget {
    spent: AtomicUsize,
}

impl ReplyValueBudget {
    /// Counts further values, and fails if the reply then has too many.
    pub(crate) fn spend(&self, count: usize) -> Result<(), ServiceError> {
        let total = self.spent.fetch_add(count, Ordering::Relaxed).saturating_add(count);
        if total > MAX_REPLY_VALUES {
            return Err(ServiceError::Invalid(format!(
                "a reply may have {MAX_REPLY_VALUES} values; ask for less, or for a coarser resolution"
            )));
        }
        Ok(())
    }
}
