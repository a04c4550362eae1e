//! Enforces one limit over all of an instance's memories and tables.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

use wasmtime::{ResourceLimiter, Result};

use crate::fault::GuestFault;

/// The most linear memories of one guest. Each reserves 4 GiB of addresses, so that its accesses need no bounds checks.
const MAX_MEMORIES: usize = 16;

/// The most core WebAssembly instances that one guest's component may consist of.
const MAX_CORE_INSTANCES: usize = 1000;

/// The limiter that wasmtime asks before an instance's memory or table grows. It ends an instance that would exceed the
/// configuration key `limits.memory`.
pub(crate) struct GuestMemoryLimiter {
    pub(crate) used_bytes: usize,
    max_bytes: usize,
}

impl GuestMemoryLimiter {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { used_bytes: 0, max_bytes }
    }

    /// Returns true if a memory or table may grow from `current` to `desired` elements of `element_bytes` each.
    ///
    /// Growth beyond the `maximum` that the module itself declares is refused. Growth beyond the operator's limit traps
    /// instead, because guests report a refused allocation as anything but a lack of memory.
    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, element_bytes: usize) -> Result<bool> {
        if maximum.is_some_and(|maximum| desired > maximum) {
            return Ok(false);
        }
        let added_bytes = desired.saturating_sub(current).saturating_mul(element_bytes);
        self.used_bytes = self.used_bytes.saturating_add(added_bytes);
        if self.used_bytes > self.max_bytes {
            return Err(GuestFault::Memory { limit: self.max_bytes }.into());
        }
        Ok(true)
    }
}

impl ResourceLimiter for GuestMemoryLimiter {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        let element_bytes = 1;
        self.grow(current, desired, maximum, element_bytes)
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> Result<bool> {
        self.grow(current, desired, maximum, size_of::<usize>())
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES
    }
}
