//! One cap over all of an instance's memories and tables.

use wasmtime::{ResourceLimiter, Result};

use crate::fault::Fault;

pub(crate) struct MemoryCap {
    pub(crate) used: usize,
    limit: usize,
}

impl MemoryCap {
    pub(crate) fn new(limit: usize) -> Self {
        Self { used: 0, limit }
    }

    /// Traps rather than refuses, because guests report a refusal as anything but what it is.
    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: usize) -> Result<bool> {
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        self.used = self.used.saturating_add(desired.saturating_sub(current).saturating_mul(unit));
        if self.used > self.limit { Err(Fault::Memory(self.limit).into()) } else { Ok(true) }
    }
}

impl ResourceLimiter for MemoryCap {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        self.grow(current, desired, maximum, 1)
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        self.grow(current, desired, maximum, size_of::<usize>())
    }

    /// Each one reserves 4 GiB of addresses, so that its accesses need no bounds checks.
    fn memories(&self) -> usize {
        16
    }

    fn instances(&self) -> usize {
        1000
    }
}
