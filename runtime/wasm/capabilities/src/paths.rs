//! Opens a path only if it is granted, both as the guest gives it and after its symbolic links are resolved.
//!
//! To *pin* a file is to open it with `O_PATH`. That fixes which file is meant, without opening a device or a pipe. The
//! second check is made on the pinned file, so swapping a link afterwards changes nothing.
//!
//! A *guest* is a running WebAssembly module. Its *grants* are the operator's list of what it may reach outside the
//! sandbox.

use std::fs::File;
use std::io;
use std::path::{Component, Path, PathBuf};

use ccrt_system::path_of_open_file;
use globset::{Glob, GlobBuilder, GlobSet};
use rustix::fs::{Mode, OFlags};

use crate::{CapabilityError, CapabilityErrorKind};

/// The characters that end the literal start of a glob.
const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '\\'];

const MAX_PATH_BYTES: usize = 4096;

/// The folders in which the kernel lists devices as links. Each comes with the number of components, counting the
/// root, in the path of such a link: `/sys/block/sda`, `/sys/class/hwmon/hwmon0`, `/sys/bus/pci/devices/0000:00:00.0`.
const DEVICE_LISTINGS: [(&str, usize); 3] = [("/sys/block", 4), ("/sys/class", 5), ("/sys/bus", 6)];

/// Compiles a glob in which `*` stays within a folder, and only `**` crosses folders.
pub(crate) fn compile_glob(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

/// The mapping from the paths that a guest uses to the host's files. It lets a folder stand in for the node's `/proc`
/// and `/sys`, or in a test for all of its files.
#[derive(Clone)]
pub(crate) struct GuestFileTree {
    /// The folder that holds the guest's `/proc` and `/sys`.
    root: PathBuf,
    /// True if every other path is below `root` too. If false, other paths are the host's own.
    all_below_root: bool,
}

/// A file that is open with `O_PATH`, and its real path. The grant is checked against that path, and the call then uses
/// this very file.
struct PinnedFile {
    file: File,
    /// The file's path without symbolic links, as the guest would write it. `None` means that the links lead out of
    /// the tree's root.
    resolved: Option<PathBuf>,
}

impl GuestFileTree {
    pub(crate) fn new(root: &Path, all_below_root: bool) -> Self {
        let root = root.canonicalize().unwrap_or_else(|_| root.to_owned());
        Self { root, all_below_root }
    }

    /// Returns the host's folder that stands for `/` in `path`.
    fn root_of(&self, path: &Path) -> &Path {
        if self.all_below_root || path.starts_with("/proc") || path.starts_with("/sys") {
            &self.root
        } else {
            Path::new("/")
        }
    }

    /// Pins the file that `path` leads to.
    fn pin(&self, path: &Path) -> io::Result<PinnedFile> {
        let root = self.root_of(path);
        let host_path = root.join(path.strip_prefix("/").unwrap_or(path));
        let file = File::from(rustix::fs::open(host_path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?);

        let host_target = path_of_open_file(&file).read_link()?;
        let resolved = host_target.strip_prefix(root).ok().map(|below_root| Path::new("/").join(below_root));
        Ok(PinnedFile { file, resolved })
    }

    /// Returns `path` without symbolic links, or `None` if it can't be opened or leads out of the root.
    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        self.pin(path).ok()?.resolved
    }

    /// Returns `patterns`, and for each whose literal folder is reached by a link, the same pattern in the real folder.
    ///
    /// `/proc/net` and `/var/run` are such folders. Their links are followed only here, when the guest starts.
    fn with_resolved_folders(&self, patterns: &[String]) -> Vec<String> {
        let mut all = patterns.to_vec();
        all.extend(patterns.iter().filter_map(|pattern| self.resolve_literal_folder(pattern)));
        all
    }

    /// Returns `pattern` with the folder before its first wildcard resolved, or `None` if that changes nothing.
    fn resolve_literal_folder(&self, pattern: &str) -> Option<String> {
        let literal_length = pattern.find(WILDCARDS).unwrap_or(pattern.len());
        let last_slash = pattern[..literal_length].rfind('/')?;
        let (folder, rest) = pattern.split_at(last_slash);
        if folder.is_empty() {
            return None;
        }

        let resolved = self.resolve(Path::new(folder))?;
        if resolved == Path::new(folder) {
            return None;
        }
        let escaped = globset::escape(resolved.to_str()?.trim_end_matches('/'));
        Some(format!("{escaped}{rest}"))
    }
}

/// The paths that one list of globs in a guest's grants allows. Every path that the guest asks for is checked against
/// this before it is used.
pub(crate) struct GrantedPaths {
    tree: GuestFileTree,
    /// The list's key in `grants`, which a refusal names.
    grants_key: &'static str,
    globs: GlobSet,
}

impl GrantedPaths {
    /// Allows the paths that match `patterns`.
    pub(crate) fn new(tree: GuestFileTree, grants_key: &'static str, patterns: &[String]) -> Self {
        let globs = compile_globs(&tree.with_resolved_folders(patterns));
        Self { tree, grants_key, globs }
    }

    /// Allows the paths that match `patterns`, and the folders on the way to them.
    pub(crate) fn with_ancestors(tree: GuestFileTree, grants_key: &'static str, patterns: &[String]) -> Self {
        let mut ancestors = Vec::new();
        for pattern in tree.with_resolved_folders(patterns) {
            ancestors.extend(Path::new(&pattern).ancestors().filter_map(Path::to_str).map(String::from));
        }
        Self { tree, grants_key, globs: compile_globs(&ancestors) }
    }

    pub(crate) fn allows(&self, path: &Path) -> bool {
        self.globs.is_match(path)
    }

    /// Makes the first check: returns `path` without `.` and `..`, if that is granted.
    ///
    /// This touches no file, so a refusal tells the guest nothing about which files exist.
    pub(crate) fn normalize_and_check(&self, path: &str) -> Result<PathBuf, CapabilityError> {
        if !path.starts_with('/') || path.len() > MAX_PATH_BYTES {
            let message = format!("{path:.200} is denied: grants.{} are for absolute paths", self.grants_key);
            return Err(CapabilityError::new(CapabilityErrorKind::Denied, message));
        }

        let mut normalized = PathBuf::new();
        for component in Path::new(path).components() {
            if component == Component::ParentDir {
                normalized.pop();
            } else {
                normalized.push(component);
            }
        }
        if !self.allows(&normalized) {
            return Err(CapabilityError::denied(path, self.grants_key, normalized.display()));
        }
        Ok(normalized)
    }

    /// Makes the second check: pins a path that has passed the first, if the file that it leads to is granted too.
    pub(crate) fn pin_and_check(&self, path: &Path) -> Result<File, CapabilityError> {
        let PinnedFile { file, resolved } = self.tree.pin(path)?;
        let target = match resolved {
            Some(resolved) if self.allows(&resolved) || self.is_in_granted_device(path, &resolved) => return Ok(file),
            Some(resolved) => resolved.display().to_string(),
            None => "what lies outside the root".to_owned(),
        };
        Err(CapabilityError::denied(format_args!("{}, which is a link,", path.display()), self.grants_key, target))
    }

    /// Returns `true` if `path` goes through a device's link, and `resolved` is a granted file in that device's folder.
    ///
    /// The kernel lists devices, as in `/sys/class/hwmon`, by links into `/sys/devices`. A grant for such a link covers
    /// that device's own folder.
    fn is_in_granted_device(&self, path: &Path, resolved: &Path) -> bool {
        let Some((_, depth)) = DEVICE_LISTINGS.into_iter().find(|(listing, _)| path.starts_with(listing)) else {
            return false;
        };
        let device_link: PathBuf = path.components().take(depth).collect();
        let Some(device_folder) = self.tree.resolve(&device_link) else { return false };
        if !device_folder.starts_with("/sys/devices") {
            return false;
        }

        let Ok(inside_device) = resolved.strip_prefix(device_folder) else { return false };
        let through_link: PathBuf = device_link.components().chain(inside_device.components()).collect();
        self.allows(&through_link)
    }
}

/// Compiles `patterns` into one set. A pattern that isn't a valid glob matches nothing.
fn compile_globs(patterns: &[String]) -> GlobSet {
    GlobSet::new(patterns.iter().filter_map(|pattern| compile_glob(pattern).ok())).unwrap_or_default()
}
