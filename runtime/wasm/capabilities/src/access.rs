//! The one gate between a guest and the outside.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_message::Message;
use ccrt_system::{TimeoutGuard, path_of};
use reqwest::Url;

use crate::paths::{Paths, Tree};
use crate::{
    CallLimits, CapabilityBackend, CapabilityError, CapabilityErrorKind, FileSystemSpace, Grants, GuestHttpRequest,
    GuestHttpResponse, ProgramOutput,
};

const MAX_REDIRECTS: usize = 5;

/// With these a guest could reach another site on a granted server, or smuggle a request.
const OUR_HEADERS: [&str; 5] = ["host", "content-length", "transfer-encoding", "connection", "upgrade"];

/// One guest's way out. It outlasts the guest's instances, and so do its stuck calls.
pub struct GuestCapabilities {
    grants: Grants,
    files: Arc<Paths>,
    folders: Arc<Paths>,
    statfs: Arc<Paths>,
    outside: Arc<dyn CapabilityBackend>,
    guard: TimeoutGuard,
}

impl GuestCapabilities {
    /// `/proc` and `/sys` are below `root`, and with `all_below_root` so is every other path.
    pub fn new(grants: Grants, outside: Arc<dyn CapabilityBackend>, root: &Path, all_below_root: bool) -> Self {
        let tree = Tree::new(root, all_below_root);
        let paths = |key, patterns, folders| Arc::new(Paths::new(tree.clone(), key, patterns, folders));
        let files = paths("files", &grants.files, false);
        let folders = paths("files", &grants.files, true);
        Self {
            files,
            folders,
            statfs: paths("statfs", &grants.statfs, false),
            grants,
            outside,
            guard: TimeoutGuard::default(),
        }
    }

    /// Calls `call` with a path that leads to the granted file, on a thread that may get stuck.
    fn on_path<T: Send + 'static>(
        &mut self,
        paths: Arc<Paths>,
        path: &str,
        time: Duration,
        call: impl FnOnce(&Path, &File) -> Result<T, CapabilityError> + Send + 'static,
    ) -> Result<T, CapabilityError> {
        let plain = paths.admit(path)?;
        let result = self.guard.call(path, time, move || call(&plain, &paths.pin(&plain)?));
        result.unwrap_or_else(|stuck| Err(stuck.into())).map_err(|error| error.about(path))
    }

    /// All of a regular file.
    pub fn read(&mut self, path: &str, budget: CallLimits) -> Result<Vec<u8>, CapabilityError> {
        self.on_path(self.files.clone(), path, budget.time, move |_, pinned| {
            if !pinned.metadata()?.is_file() {
                return Err(CapabilityError::new(CapabilityErrorKind::Other, "it isn't a regular file"));
            }
            let mut content = Vec::with_capacity(8192);
            File::open(path_of(pinned))?.take((budget.bytes as u64).saturating_add(1)).read_to_end(&mut content)?;
            if content.len() > budget.bytes { Err(CapabilityError::too_large(budget.bytes)) } else { Ok(content) }
        })
    }

    /// The names in a folder that lead to granted files, sorted.
    pub fn list_folder(&mut self, path: &str, budget: CallLimits) -> Result<Vec<String>, CapabilityError> {
        let folders = self.folders.clone();
        self.on_path(folders.clone(), path, budget.time, move |plain, pinned| {
            let mut names = Vec::new();
            let mut bytes = 0;
            for entry in path_of(pinned).read_dir()? {
                let Some(name) = entry?.file_name().into_string().ok().filter(|name| folders.allows(&plain.join(name)))
                else {
                    continue;
                };
                bytes += name.len() + size_of::<String>();
                if bytes > budget.bytes {
                    return Err(CapabilityError::too_large(budget.bytes));
                }
                names.push(name);
            }
            names.sort();
            Ok(names)
        })
    }

    /// The size of the file system that holds `path`.
    pub fn statfs(&mut self, path: &str, time: Duration) -> Result<FileSystemSpace, CapabilityError> {
        let outside = self.outside.clone();
        self.on_path(self.statfs.clone(), path, time, move |plain, pinned| {
            outside.statfs(&plain.to_string_lossy(), &path_of(pinned))
        })
    }

    /// Runs the granted command called `name`.
    pub fn run(&self, name: &str, budget: CallLimits) -> Result<ProgramOutput, CapabilityError> {
        let what = format_args!("the command {name:.200}");
        let (_, command) = self
            .grants
            .commands
            .iter()
            .find(|granted| granted.0 == name)
            .ok_or_else(|| CapabilityError::denied(what, "commands", name))?;
        self.outside.run(name, command, budget).map_err(|error| error.about(what))
    }

    /// Sends a request, and follows redirects among the granted origins.
    pub fn send(
        &self,
        mut request: GuestHttpRequest,
        budget: CallLimits,
    ) -> Result<GuestHttpResponse, CapabilityError> {
        let began = Instant::now();
        let mut what = "the request";
        let invalid =
            |error| CapabilityError::new(CapabilityErrorKind::Other, format_args!("that isn't an address: {error}"));
        let mut url = Url::parse(&request.url).map_err(invalid)?;
        request.headers.retain(|(name, _)| !OUR_HEADERS.iter().any(|ours| name.eq_ignore_ascii_case(ours)));
        for _ in 0..=MAX_REDIRECTS {
            let origin = url.origin().ascii_serialization();
            if !self.grants.http.contains(&origin) || !url.scheme().starts_with("http") {
                return Err(CapabilityError::denied(what, "http", origin));
            }
            request.url = url.to_string();
            let left = CallLimits { time: budget.time.saturating_sub(began.elapsed()), ..budget };
            let response = self.outside.fetch(&request, left).map_err(|error| error.about(&origin))?;
            let location = response.headers.iter().find(|header| header.0 == "location");
            let Some((_, location)) = location.filter(|_| matches!(response.status, 301..=303 | 307 | 308)) else {
                return Ok(response);
            };
            url = url.join(location).map_err(invalid)?;
            what = "the redirect";
            if url.origin().ascii_serialization() != origin {
                // They may hold credentials for the first server.
                request.headers.clear();
            }
            if response.status <= 303 && request.method != "HEAD" {
                request.method = "GET".into();
                request.body = Vec::new();
            }
        }
        Err(CapabilityError::new(
            CapabilityErrorKind::Other,
            format_args!("there are more than {MAX_REDIRECTS} redirects"),
        ))
    }

    /// Connects to a granted port, and hangs up.
    pub fn probe(&self, host: &str, port: u16, time: Duration) -> Result<(), CapabilityError> {
        let host = host.trim_matches(['[', ']']);
        if !self.grants.tcp.iter().any(|granted| granted.0.eq_ignore_ascii_case(host) && granted.1 == port) {
            return Err(CapabilityError::denied("the probe", "tcp", format_args!("{host:.200}:{port}")));
        }
        self.outside.connect(host, port, time)
    }

    /// The newest round of a granted collector.
    pub fn readings(&self, collector: &str, time: Duration) -> Result<Arc<[Message]>, CapabilityError> {
        let what = format_args!("the collector {collector:.200}");
        if !self.grants.collectors.iter().any(|granted| granted.0 == collector) {
            return Err(CapabilityError::denied(what, "collectors", collector));
        }
        self.outside.readings(collector, time).map_err(|error| error.about(what))
    }
}
