//! Bounds the memory and the work that one request can cause. Both are counted in values.

/// The number of values that a query or a selector counts for, whatever it finds.
pub(super) const OVERHEAD_VALUES: usize = 32;

/// A request may work through this many times the values that it may return.
const WORK_PER_RETURNED_VALUE: usize = 16;

/// The error for a request that would take too much memory or work. It holds the value of the configuration key
/// `max-query-values`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this needs more than {0} values, which is the limit \"max-query-values\"; ask for less at a time")]
pub struct QueryTooLarge(pub(crate) usize);

/// A countdown of the values that a request may still hold in memory, or still work through. Each step of a query
/// spends from it, so that a request that is too large fails early.
pub(super) struct ValueBudget {
    remaining: usize,
    /// The configured limit, which the error names.
    max_query_values: usize,
}

impl ValueBudget {
    /// Returns the budget for values that are held in memory.
    pub(super) fn for_memory(max_query_values: usize) -> Self {
        Self { remaining: max_query_values, max_query_values }
    }

    /// Returns the larger budget for values that are only added up.
    pub(super) fn for_work(max_query_values: usize) -> Self {
        Self { remaining: max_query_values.saturating_mul(WORK_PER_RETURNED_VALUE), max_query_values }
    }

    /// Takes `values` from the budget, or fails if fewer remain.
    pub(super) fn spend(&mut self, values: usize) -> Result<(), QueryTooLarge> {
        self.remaining = self.remaining.checked_sub(values).ok_or(QueryTooLarge(self.max_query_values))?;
        Ok(())
    }
}
