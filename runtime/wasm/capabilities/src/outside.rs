//! What lies behind the grants.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_message::Message;

use crate::{Command, Error};

/// What one call may use.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Wall time.
    pub time: Duration,
    /// Bytes in the result.
    pub bytes: usize,
}

/// The size of a file system.
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub available_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
}

/// A program that has ended.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct Finished {
    pub exit_code: i32,
    pub output: Vec<u8>,
    pub errors: String,
}

/// An HTTP request.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct Request {
    pub method: String,
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// An HTTP response.
#[derive(Clone, Debug, Default)]
#[expect(missing_docs, reason = "as in the WIT")]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// Does what was granted. It checks nothing.
pub trait Outside: Send + Sync {
    /// The file system of what the guest calls `path`, which is open as `opened`. May block.
    fn statfs(&self, path: &str, opened: &Path) -> Result<Space, Error>;

    /// Runs the command called `name`.
    fn run(&self, name: &str, command: &Command, budget: Budget) -> Result<Finished, Error>;

    /// One exchange, which follows no redirect.
    fn fetch(&self, request: &Request, budget: Budget) -> Result<Response, Error>;

    /// Connects, and hangs up.
    fn connect(&self, host: &str, port: u16, time: Duration) -> Result<(), Error>;

    /// A native collector's newest round.
    fn readings(&self, collector: &str, time: Duration) -> Result<Arc<[Message]>, Error>;
}
