//! Answers a guest's calls to the host from the mocks that are in force.
//!
//! A *guest* is a running WebAssembly module. A *mock* is a test case's fixed answer to one of its calls.

use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ccrt_capabilities::{
    CallLimits, CapabilityBackend, CapabilityError, CapabilityErrorKind, FileSystemSpace, GrantedCommand,
    GuestHttpRequest, GuestHttpResponse, ProgramOutput,
};
use ccrt_message::Message;
use ccrt_system::lock;

use super::{MockSet, MocksByName};

/// A capability backend that runs no program and opens no connection, but returns mocks.
#[derive(Default)]
pub(crate) struct MockBackend {
    /// The case's initial mocks, with all changes so far applied. Mocked files are on disk instead.
    in_force: Mutex<MockSet>,
}

impl MockBackend {
    /// Puts `changes` into force. Mocked files become real files below `node_root`, so that the guest's
    /// reads pass through the real checks.
    pub(crate) fn apply(&self, changes: &MockSet, node_root: &Path) -> std::io::Result<()> {
        for (path, content) in &changes.files {
            let file = path_below(node_root, path);
            if let Some(content) = content {
                fs::create_dir_all(file.parent().unwrap_or(node_root))?;
                fs::write(file, content)?;
            } else if file.is_file() {
                fs::remove_file(file)?;
            }
        }
        for path in changes.statfs.keys() {
            let mount_point = path_below(node_root, path);
            if !mount_point.exists() {
                fs::create_dir_all(mount_point)?;
            }
        }

        let mut in_force = lock(&self.in_force);
        in_force.statfs.extend(changes.statfs.clone());
        in_force.commands.extend(changes.commands.clone());
        in_force.http.extend(changes.http.clone());
        in_force.tcp.extend(changes.tcp.clone());
        in_force.collectors.extend(changes.collectors.clone());
        Ok(())
    }
}

impl CapabilityBackend for MockBackend {
    fn statfs(&self, path: &str, _: &Path) -> Result<FileSystemSpace, CapabilityError> {
        find_mock(&lock(&self.in_force).statfs, path)
    }

    fn run(&self, name: &str, _: &GrantedCommand, _: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        find_mock(&lock(&self.in_force).commands, name)
    }

    fn fetch(&self, request: &GuestHttpRequest, _: CallLimits) -> Result<GuestHttpResponse, CapabilityError> {
        find_mock(&lock(&self.in_force).http, request.url.trim_end_matches('/'))
    }

    fn connect(&self, host: &str, port: u16, _: Duration) -> Result<(), CapabilityError> {
        let accepts_connections = find_mock(&lock(&self.in_force).tcp, &format!("{host}:{port}"))?;
        if !accepts_connections {
            return Err(CapabilityError::new(CapabilityErrorKind::Other, "Connection refused"));
        }
        Ok(())
    }

    fn readings(&self, collector: &str, _: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        find_mock(&lock(&self.in_force).collectors, collector)
    }
}

/// Returns the real location of one of the node's paths. Only its plain names count, so it stays below `node_root`.
fn path_below(node_root: &Path, path: &str) -> PathBuf {
    let mut real_path = node_root.to_owned();
    for component in Path::new(path).components() {
        if let Component::Normal(name) = component {
            real_path.push(name);
        }
    }
    real_path
}

/// Returns a copy of a mock. A mock that was never set, or has been removed, is the error "not found".
fn find_mock<T: Clone>(mocks: &MocksByName<T>, name: &str) -> Result<T, CapabilityError> {
    match mocks.get(name) {
        Some(Some(mock)) => Ok(mock.clone()),
        _ => Err(CapabilityError::new(CapabilityErrorKind::NotFound, format_args!("the case has no mock for {name}"))),
    }
}
