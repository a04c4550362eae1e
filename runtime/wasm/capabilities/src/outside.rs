//! What lies behind the grants.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_message::Message;

use crate::{CapabilityError, GrantedCommand};

/// What one call may use.
#[derive(Clone, Copy, Debug)]
pub struct CallLimits {
    /// Wall time.
    pub time: Duration,
    /// Bytes in the result.
    pub bytes: usize,
}

/// The size of a file system.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct FileSystemSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub available_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
}

/// A program that has ended.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct ProgramOutput {
    pub exit_code: i32,
    pub output: Vec<u8>,
    pub errors: String,
}

/// An HTTP request.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct GuestHttpRequest {
    pub method: String,
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// An HTTP response.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct GuestHttpResponse {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// Does what was granted. It checks nothing.
pub trait CapabilityBackend: Send + Sync {
    /// The file system of what the guest calls `path`, which is open as `opened`. May block.
    fn statfs(&self, path: &str, opened: &Path) -> Result<FileSystemSpace, CapabilityError>;

    /// Runs the command called `name`.
    fn run(&self, name: &str, command: &GrantedCommand, budget: CallLimits) -> Result<ProgramOutput, CapabilityError>;

    /// One exchange, which follows no redirect.
    fn fetch(&self, request: &GuestHttpRequest, budget: CallLimits) -> Result<GuestHttpResponse, CapabilityError>;

    /// Connects, and hangs up.
    fn connect(&self, host: &str, port: u16, time: Duration) -> Result<(), CapabilityError>;

    /// A native collector's newest round.
    fn readings(&self, collector: &str, time: Duration) -> Result<Arc<[Message]>, CapabilityError>;
}
