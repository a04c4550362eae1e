//! Opens a path only if it is granted, both as it is given and as it resolves.

use std::fs::File;
use std::path::{Component, Path, PathBuf};

use ccrt_system::path_of;
use globset::{Glob, GlobBuilder, GlobSet};
use rustix::fs::{Mode, OFlags};

use crate::{CapabilityError, CapabilityErrorKind};

const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '\\'];

pub(crate) fn compile(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

/// The files as a guest sees them.
#[derive(Clone)]
pub(crate) struct Tree {
    root: PathBuf,
    /// Whether every path is below the root, rather than only `/proc` and `/sys`.
    whole: bool,
}

impl Tree {
    pub(crate) fn new(root: &Path, whole: bool) -> Self {
        Self { root: root.canonicalize().unwrap_or_else(|_| root.to_owned()), whole }
    }

    fn root_of(&self, path: &Path) -> &Path {
        if self.whole || path.starts_with("/proc") || path.starts_with("/sys") { &self.root } else { Path::new("/") }
    }

    /// Pins what `path` leads to, without opening a device or a pipe, and says what that is.
    fn pin(&self, path: &Path) -> std::io::Result<(File, Option<PathBuf>)> {
        let root = self.root_of(path);
        let relative = path.strip_prefix("/").unwrap_or(path);
        let pinned = File::from(rustix::fs::open(root.join(relative), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?);
        let resolved = path_of(&pinned).read_link()?.strip_prefix(root).ok().map(|inside| Path::new("/").join(inside));
        Ok((pinned, resolved))
    }

    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        self.pin(path).ok()?.1
    }
}

/// One list of globs.
pub(crate) struct Paths {
    tree: Tree,
    /// In `grants`.
    key: &'static str,
    matches: GlobSet,
}

impl Paths {
    /// With `folders`, the folders on the way to a match count as well.
    pub(crate) fn new(tree: Tree, key: &'static str, patterns: &[String], folders: bool) -> Self {
        let resolved = patterns.iter().filter_map(|pattern| with_folder_resolved(&tree, pattern));
        let mut all: Vec<String> = patterns.iter().cloned().chain(resolved).collect();
        if folders {
            let on_the_way = all
                .iter()
                .flat_map(|pattern| Path::new(pattern).ancestors().filter_map(Path::to_str).map(String::from));
            all = on_the_way.collect();
        }
        let matches = GlobSet::new(all.iter().filter_map(|pattern| compile(pattern).ok())).unwrap_or_default();
        Self { tree, key, matches }
    }

    pub(crate) fn allows(&self, path: &Path) -> bool {
        self.matches.is_match(path)
    }

    /// `path` without `.` and `..`, if that is granted. Touches no file, so a refusal tells nothing.
    pub(crate) fn admit(&self, path: &str) -> Result<PathBuf, CapabilityError> {
        if !path.starts_with('/') || path.len() > 4096 {
            return Err(CapabilityError::new(
                CapabilityErrorKind::Denied,
                format_args!("{path:.200} is denied: grants.{} are for absolute paths", self.key),
            ));
        }
        let mut plain = PathBuf::new();
        for part in Path::new(path).components() {
            match part {
                Component::ParentDir => _ = plain.pop(),
                _ => plain.push(part),
            }
        }
        if self.allows(&plain) { Ok(plain) } else { Err(CapabilityError::denied(path, self.key, plain.display())) }
    }

    /// Pins an admitted path if what it leads to is granted too. The check is on the pinned file,
    /// so swapping a link afterwards changes nothing.
    pub(crate) fn pin(&self, path: &Path) -> Result<File, CapabilityError> {
        match self.tree.pin(path)? {
            (pinned, Some(resolved)) if self.allows(&resolved) || self.is_in_granted_device(path, &resolved) => {
                Ok(pinned)
            }
            (_, resolved) => {
                let target =
                    resolved.map_or("what lies outside the root".into(), |target| target.display().to_string());
                Err(CapabilityError::denied(format_args!("{}, which is a link,", path.display()), self.key, target))
            }
        }
    }

    /// The kernel lists devices, as in `/sys/class/hwmon`, by links into `/sys/devices`. A grant
    /// for such an entry covers that device's own folder.
    fn is_in_granted_device(&self, path: &Path, resolved: &Path) -> bool {
        let depth = [("/sys/block", 4), ("/sys/class", 5), ("/sys/bus", 6)]
            .into_iter()
            .find(|listing| path.starts_with(listing.0));
        let Some(entry) = depth.map(|listing| path.components().take(listing.1).collect::<PathBuf>()) else {
            return false;
        };
        let device = self.tree.resolve(&entry).filter(|device| device.starts_with("/sys/devices"));
        let inside = device.and_then(|device| resolved.strip_prefix(device).ok());
        inside.is_some_and(|inside| self.allows(&entry.components().chain(inside.components()).collect::<PathBuf>()))
    }
}

/// The folder that the operator spelled out may itself be reached by a link, as `/proc/net` and
/// `/var/run` are. That link is followed once, at start.
fn with_folder_resolved(tree: &Tree, pattern: &str) -> Option<String> {
    let (folder, rest) = pattern.split_at(pattern[..pattern.find(WILDCARDS).unwrap_or(pattern.len())].rfind('/')?);
    let resolved = tree.resolve(Path::new(folder)).filter(|resolved| !folder.is_empty() && resolved != folder)?;
    Some(format!("{}{rest}", globset::escape(resolved.to_str()?.trim_end_matches('/'))))
}
