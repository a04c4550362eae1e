//! The trait that carries out a guest's granted calls, and the data of those calls.
//!
//! The structs mirror the records of the guest interface in `wit/`.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox. A *round* is one call of a collector.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_message::Message;

use crate::{CapabilityError, GrantedCommand};

/// The limits of one call from a guest to the host. The sandbox sets them for each call, so that a slow or huge answer
/// can't exceed the guest's deadline or fill the host's memory.
#[derive(Clone, Copy, Debug)]
pub struct CallLimits {
    /// The longest wall time that the call may take.
    pub time: Duration,
    /// The most bytes that the result may have.
    pub bytes: usize,
}

/// The size and the free space of a file system: the answer to a guest's call `statfs`.
#[derive(Clone, Copy, Debug, Default)]
pub struct FileSystemSpace {
    /// The capacity, whether used or free.
    pub total_bytes: u64,
    /// The free space, including the part that is reserved for root.
    pub free_bytes: u64,
    /// The space that is free for users other than root.
    pub available_bytes: u64,
    /// The number of inodes, whether used or free.
    pub total_files: u64,
    /// The number of free inodes.
    pub free_files: u64,
}

/// The exit code and the output of a granted command, which the host returns to the guest that asked to run it.
#[derive(Clone, Debug, Default)]
pub struct ProgramOutput {
    /// The program's exit code, or 128 plus the number of the signal that ended it.
    pub exit_code: i32,
    /// The program's whole standard output.
    pub output: Vec<u8>,
    /// The start of the program's standard error.
    pub errors: String,
}

/// An HTTP request that a guest asks the host to send, since a guest has no sockets of its own.
#[derive(Clone, Debug)]
pub struct GuestHttpRequest {
    /// The method, such as `GET`.
    pub method: String,
    /// The absolute address.
    pub url: String,
    /// The name and the value of each header.
    pub headers: Vec<(String, String)>,
    /// The body, which may be empty.
    pub body: Vec<u8>,
}

/// A server's response to a [`GuestHttpRequest`], which the host reads in full and returns to the guest.
#[derive(Clone, Debug, Default)]
pub struct GuestHttpResponse {
    /// The status code, such as 200.
    pub status: u16,
    /// The name, in lower case, and the value of each header.
    pub headers: Vec<(String, String)>,
    /// The whole body.
    pub body: Vec<u8>,
}

/// The means of carrying out the calls that [`GuestCapabilities`](crate::GuestCapabilities) has allowed: the real
/// system, or a test's mocks. A backend checks no grants.
pub trait CapabilityBackend: Send + Sync {
    /// Returns the size of the file system that holds a file. This may block.
    ///
    /// `path` is the guest's name for the file, and `opened` leads to the very file whose grant was checked.
    fn statfs(&self, path: &str, opened: &Path) -> Result<FileSystemSpace, CapabilityError>;

    /// Runs `command`, which the grants call `name`, and waits for its end.
    fn run(&self, name: &str, command: &GrantedCommand, limits: CallLimits) -> Result<ProgramOutput, CapabilityError>;

    /// Sends one HTTP request and returns its response, without following a redirect.
    fn fetch(&self, request: &GuestHttpRequest, limits: CallLimits) -> Result<GuestHttpResponse, CapabilityError>;

    /// Connects to a TCP port, and hangs up.
    fn connect(&self, host: &str, port: u16, timeout: Duration) -> Result<(), CapabilityError>;

    /// Returns the messages of a native collector's newest round, waiting up to `timeout` for a round that is due.
    fn readings(&self, collector: &str, timeout: Duration) -> Result<Arc<[Message]>, CapabilityError>;
}
