//! Tests the stated limits, first met and then far exceeded.
//!
//! Every test runs the binary under the caps on memory and CPU time of [`crate::support`]. If a limit doesn't hold,
//! endless input therefore makes the test fail. The limits of guests (running WebAssembly modules), spools (sinks'
//! queues on disk), polling receivers and GraphQL are tested with those features.

mod agent;
#[cfg(feature = "server")]
pub(crate) mod ceilings;
#[cfg(feature = "server")]
mod server;

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::MEMORY_CAP;

/// The bytes in a mebibyte.
const MIB: usize = 1 << 20;

/// Returns gzip data that expands to twice the cap on memory.
fn gzip_bomb() -> Vec<u8> {
    let mut member = GzEncoder::new(Vec::new(), Compression::fast());
    member.write_all(&vec![b' '; MIB]).unwrap();
    member.finish().unwrap().repeat(2 * MEMORY_CAP / MIB)
}
