//! Defines the options that apply to all cases of a test run.

use std::time::Duration;

/// The options of one run of `runtime test-guest`, which tests a guest (a running WebAssembly module).
#[derive(Clone, Debug)]
pub struct TestOptions {
    /// The largest accepted difference between two floats, relative to their size. A case may set its own.
    pub tolerance: f64,
    /// True if a case whose output differs gets its expected output rewritten, instead of failing.
    pub update: bool,
    /// The most time that the guest may take for a message of a known series. `None` means no limit.
    pub time_per_message: Option<Duration>,
    /// The most memory that the guest may use, in bytes. `None` means no limit.
    pub memory: Option<usize>,
}
