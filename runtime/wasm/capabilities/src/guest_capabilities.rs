//! Checks each of a guest's calls against its grants, and carries out those that are granted.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox. A *pinned* file is open with `O_PATH`, which fixes the file that a path means without reading it.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_message::Message;
use ccrt_system::{TimeoutGuard, path_of_open_file};
use reqwest::Url;

use crate::paths::{GrantedPaths, GuestFileTree};
use crate::{
    CallLimits, CapabilityBackend, CapabilityError, FileSystemSpace, Grants, GuestHttpRequest, GuestHttpResponse,
    ProgramOutput,
};

const MAX_REDIRECTS: usize = 5;

/// The headers that are removed from a guest's request. With them a guest could reach another site on a granted
/// server, or smuggle a request.
const RESERVED_HEADERS: [&str; 5] = ["host", "content-length", "transfer-encoding", "connection", "upgrade"];

/// One guest's only way to reach files, programs, servers and native collectors. Each method checks the guest's grants
/// before it carries out the call.
///
/// This outlives the guest's instances, so that a call that is stuck on a dead mount is still known after a restart.
pub struct GuestCapabilities {
    grants: Grants,
    /// The files that the guest may read.
    files: Arc<GrantedPaths>,
    /// The paths in `files` and the folders on the way to them, which the guest may list.
    folders: Arc<GrantedPaths>,
    /// The paths whose file system the guest may measure.
    statfs: Arc<GrantedPaths>,
    backend: Arc<dyn CapabilityBackend>,
    /// The guard that runs calls on files on another thread, because they may block forever.
    timeout_guard: TimeoutGuard,
}

impl GuestCapabilities {
    /// Returns the capabilities of a guest with `grants`.
    ///
    /// The guest's `/proc` and `/sys` are found below `root`. With `all_below_root`, so is every other path.
    pub fn new(grants: Grants, backend: Arc<dyn CapabilityBackend>, root: &Path, all_below_root: bool) -> Self {
        let tree = GuestFileTree::new(root, all_below_root);
        Self {
            files: Arc::new(GrantedPaths::new(tree.clone(), "files", &grants.files)),
            folders: Arc::new(GrantedPaths::with_ancestors(tree.clone(), "files", &grants.files)),
            statfs: Arc::new(GrantedPaths::new(tree, "statfs", &grants.statfs)),
            grants,
            backend,
            timeout_guard: TimeoutGuard::default(),
        }
    }

    /// Returns the whole content of a granted regular file.
    pub fn read(&mut self, path: &str, limits: CallLimits) -> Result<Vec<u8>, CapabilityError> {
        self.with_granted_path(self.files.clone(), path, limits.time, move |_, pinned| {
            read_regular_file(pinned, limits.bytes)
        })
    }

    /// Returns the names in a folder that are granted or lead to granted files, sorted.
    pub fn list_folder(&mut self, path: &str, limits: CallLimits) -> Result<Vec<String>, CapabilityError> {
        let granted = self.folders.clone();
        self.with_granted_path(self.folders.clone(), path, limits.time, move |normalized, pinned| {
            list_granted_names(&granted, normalized, pinned, limits.bytes)
        })
    }

    /// Returns the size of the file system that holds a granted path.
    pub fn statfs(&mut self, path: &str, timeout: Duration) -> Result<FileSystemSpace, CapabilityError> {
        let backend = self.backend.clone();
        self.with_granted_path(self.statfs.clone(), path, timeout, move |normalized, pinned| {
            backend.statfs(&normalized.to_string_lossy(), &path_of_open_file(pinned))
        })
    }

    /// Runs the granted command called `name`.
    pub fn run(&self, name: &str, limits: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        let subject = format_args!("the command {name:.200}");
        let Some((_, command)) = self.grants.commands.iter().find(|(granted, _)| granted == name) else {
            return Err(CapabilityError::denied(subject, "commands", name));
        };
        self.backend.run(name, command, limits).map_err(|error| error.with_subject(subject))
    }

    /// Sends an HTTP request to a granted origin, and follows redirects among the granted origins.
    pub fn send(
        &self,
        mut request: GuestHttpRequest,
        limits: CallLimits,
    ) -> Result<GuestHttpResponse, CapabilityError> {
        let began = Instant::now();
        let mut url = Url::parse(&request.url).map_err(invalid_address)?;
        request.headers.retain(|(name, _)| !is_reserved_header(name));

        for redirects in 0..=MAX_REDIRECTS {
            let origin = url.origin().ascii_serialization();
            if !self.grants.http.contains(&origin) || !url.scheme().starts_with("http") {
                let subject = if redirects == 0 { "the request" } else { "the redirect" };
                return Err(CapabilityError::denied(subject, "http", origin));
            }

            request.url = url.to_string();
            let limits_left = CallLimits { time: limits.time.saturating_sub(began.elapsed()), ..limits };
            let response = self.backend.fetch(&request, limits_left).map_err(|error| error.with_subject(&origin))?;
            let Some(location) = redirect_location(&response) else { return Ok(response) };

            url = url.join(location).map_err(invalid_address)?;
            if url.origin().ascii_serialization() != origin {
                // The headers may hold credentials for the first server.
                request.headers.clear();
            }
            // Only the redirects 307 and 308 repeat the method and the body.
            if response.status <= 303 && request.method != "HEAD" {
                request.method = "GET".into();
                request.body = Vec::new();
            }
        }
        Err(CapabilityError::other(format_args!("there are more than {MAX_REDIRECTS} redirects")))
    }

    /// Connects to a granted TCP port, and hangs up.
    pub fn probe(&self, host: &str, port: u16, timeout: Duration) -> Result<(), CapabilityError> {
        let host = host.trim_matches(['[', ']']);
        let is_granted = self
            .grants
            .tcp
            .iter()
            .any(|(granted_host, granted_port)| granted_host.eq_ignore_ascii_case(host) && *granted_port == port);
        if !is_granted {
            return Err(CapabilityError::denied("the probe", "tcp", format_args!("{host:.200}:{port}")));
        }
        self.backend.connect(host, port, timeout)
    }

    /// Returns the messages of a granted native collector's newest round (one call of that collector).
    pub fn readings(&self, collector: &str, timeout: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        let subject = format_args!("the collector {collector:.200}");
        if !self.grants.collectors.iter().any(|(granted, _)| granted == collector) {
            return Err(CapabilityError::denied(subject, "collectors", collector));
        }
        self.backend.readings(collector, timeout).map_err(|error| error.with_subject(subject))
    }

    /// Checks `path` against `granted`, and then calls `call` with the normalized path and the pinned file.
    ///
    /// Everything that touches the file system runs on a thread that is abandoned after `timeout`.
    fn with_granted_path<T: Send + 'static>(
        &mut self,
        granted: Arc<GrantedPaths>,
        path: &str,
        timeout: Duration,
        call: impl FnOnce(&Path, &File) -> Result<T, CapabilityError> + Send + 'static,
    ) -> Result<T, CapabilityError> {
        let normalized = granted.normalize_and_check(path)?;
        let pin_and_call = move || {
            let pinned = granted.pin_and_check(&normalized)?;
            call(&normalized, &pinned)
        };
        let result = match self.timeout_guard.call(path, timeout, pin_and_call) {
            Ok(result) => result,
            Err(blocked) => Err(blocked.into()),
        };
        result.map_err(|error| error.with_subject(path))
    }
}

fn read_regular_file(pinned: &File, max_bytes: usize) -> Result<Vec<u8>, CapabilityError> {
    if !pinned.metadata()?.is_file() {
        return Err(CapabilityError::other("it isn't a regular file"));
    }

    // Reading one byte more than the limit shows whether the file is too large.
    let file = File::open(path_of_open_file(pinned))?;
    let mut content = Vec::with_capacity(8192);
    file.take((max_bytes as u64).saturating_add(1)).read_to_end(&mut content)?;
    if content.len() > max_bytes {
        return Err(CapabilityError::too_large(max_bytes));
    }
    Ok(content)
}

/// Returns the sorted names in the folder `pinned`, which the guest calls `folder`, whose paths are in `granted`.
fn list_granted_names(
    granted: &GrantedPaths,
    folder: &Path,
    pinned: &File,
    max_bytes: usize,
) -> Result<Vec<String>, CapabilityError> {
    let mut names = Vec::new();
    let mut bytes = 0;
    for entry in path_of_open_file(pinned).read_dir()? {
        let Ok(name) = entry?.file_name().into_string() else { continue };
        if !granted.allows(&folder.join(&name)) {
            continue;
        }
        bytes += name.len() + size_of::<String>();
        if bytes > max_bytes {
            return Err(CapabilityError::too_large(max_bytes));
        }
        names.push(name);
    }
    names.sort();
    Ok(names)
}

fn is_reserved_header(name: &str) -> bool {
    RESERVED_HEADERS.iter().any(|reserved| name.eq_ignore_ascii_case(reserved))
}

/// Returns the address that `response` redirects to, or `None` if the response is the final one.
fn redirect_location(response: &GuestHttpResponse) -> Option<&str> {
    if !matches!(response.status, 301..=303 | 307 | 308) {
        return None;
    }
    let (_, location) = response.headers.iter().find(|(name, _)| name == "location")?;
    Some(location)
}

fn invalid_address(error: impl std::fmt::Display) -> CapabilityError {
    CapabilityError::other(format_args!("that isn't an address: {error}"))
}
