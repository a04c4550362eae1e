//! The names that identify a series, and the checks that make them safe to use in files.
//!
//! The store is a tree of clusters, hosts, and *levels* within a host, such as a socket or a core. cc-metric-store
//! is the ClusterCockpit program that this store replaces.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashSet;

/// The longest name of a cluster or host. It leaves room for a suffix within the 255 bytes of a file's name.
const MAX_NAME_BYTES: usize = 240;

/// The longest name of a level, because cc-metric-store's log gives the length in one byte.
const MAX_LEVEL_NAME_BYTES: usize = 255;

/// The types that are recognised at the start of a level's name in cc-metric-store's files. The empty
/// type is for a name that is only an id.
const KNOWN_TYPES: [&str; 7] = ["socket", "memoryDomain", "core", "hwthread", "cpu", "accelerator", ""];

/// Checks that the name of a cluster or host can be the name of a file that isn't hidden.
///
/// `kind` says in the error what has this name: `cluster` or `hostname`.
pub(crate) fn check_name(kind: &str, name: &str) -> Result<(), String> {
    if name.is_empty() {
        return Err(format!("there is no {kind}"));
    }
    let fault = if name.len() > MAX_NAME_BYTES {
        "is too long"
    } else if name.starts_with('.') || name.contains("..") {
        "starts with a dot or has two in a row"
    } else if name.contains(|c: char| c == '/' || c == '\\' || c.is_control()) {
        "holds a slash or a control character"
    } else {
        return Ok(());
    };
    let escaped_name = name.escape_debug().to_string();
    Err(format!("the {kind} \"{escaped_name:.60}\" {fault}"))
}

/// The names of a host and of its cluster, which together identify the host in the store. Both are checked, and so are
/// safe as parts of a file's path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HostName {
    cluster: Box<str>,
    host: Box<str>,
}

impl HostName {
    /// Checks both names with [`check_name`].
    pub(crate) fn new(cluster: &str, host: &str) -> Result<Self, String> {
        check_name("cluster", cluster)?;
        check_name("hostname", host)?;
        Ok(Self { cluster: cluster.into(), host: host.into() })
    }

    pub(crate) fn cluster(&self) -> &str {
        &self.cluster
    }

    pub(crate) fn host(&self) -> &str {
        &self.host
    }

    /// Returns `ROOT/CLUSTER/HOST`, followed by `suffix`.
    pub(crate) fn file_path(&self, root: &Path, suffix: &str) -> PathBuf {
        root.join(&*self.cluster).join(format!("{}{suffix}", self.host))
    }
}

/// One level of the tree below a host, such as `hwthread12`. Its name is a type followed by an id.
///
/// Levels are compared and hashed by their whole name, wherever the type ends.
#[derive(Clone, Debug)]
pub(crate) struct TreeLevel {
    name: Box<str>,
    /// The number of bytes at the start of `name` that are the type.
    type_length: u8,
}

impl TreeLevel {
    /// Joins a type and an id. Returns `None` if the name is empty, or longer than cc-metric-store's files allow.
    pub(crate) fn new(type_name: &str, id: &str) -> Option<Self> {
        let name = [type_name, id].concat().into_boxed_str();
        if name.is_empty() || name.len() > MAX_LEVEL_NAME_BYTES {
            return None;
        }
        Some(Self { name, type_length: type_name.len() as u8 })
    }

    /// Makes a level from a name in cc-metric-store's files, which don't say where the type ends.
    ///
    /// The name is split after a known type if a digit follows. Otherwise all of it counts as the type.
    pub(crate) fn from_joined_name(name: &str) -> Option<Self> {
        for type_name in KNOWN_TYPES {
            if let Some(id) = name.strip_prefix(type_name)
                && id.starts_with(|c: char| c.is_ascii_digit())
            {
                return Self::new(type_name, id);
            }
        }
        Self::new(name, "")
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Returns the two parts of the name, such as `("hwthread", "12")`.
    pub(crate) fn type_and_id(&self) -> (&str, &str) {
        self.name.split_at(self.type_length.into())
    }
}

impl PartialEq for TreeLevel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for TreeLevel {}

impl PartialOrd for TreeLevel {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for TreeLevel {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl Hash for TreeLevel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// The levels that lead from a host to the part of it that a series measures.
///
/// The path is empty for the whole host. Otherwise it has a level for the tags `type` and `type-id`, and may have a
/// second for `stype` and `stype-id`. A path sorts directly before the longer paths that start with it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LevelPath(Arc<[TreeLevel]>);

impl LevelPath {
    /// The most levels that a path can have.
    pub(crate) const MAX_DEPTH: usize = 2;

    /// Returns `None` if there are more than [`Self::MAX_DEPTH`] levels.
    pub(crate) fn new(levels: Vec<TreeLevel>) -> Option<Self> {
        if levels.len() > Self::MAX_DEPTH {
            return None;
        }
        Some(Self(levels.into()))
    }

    /// Makes the path for a series' tags, of which an absent one is empty.
    ///
    /// A sub-type counts only beneath a type. Returns `None` if the name of a level is too long.
    pub(crate) fn from_tags(type_name: &str, type_id: &str, subtype: &str, subtype_id: &str) -> Option<Self> {
        let mut levels = Vec::new();
        for (name, id) in [(type_name, type_id), (subtype, subtype_id)] {
            if name.is_empty() && id.is_empty() {
                break;
            }
            levels.push(TreeLevel::new(name, id)?);
        }
        Self::new(levels)
    }

    /// Returns the levels, from the top down.
    pub(crate) fn levels(&self) -> &[TreeLevel] {
        &self.0
    }

    /// Returns the names of the levels, from the top down.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(TreeLevel::name)
    }

    /// Returns true if the names of this path's levels start with `prefix`. An empty prefix matches every path.
    pub(crate) fn is_within(&self, prefix: &[impl AsRef<str>]) -> bool {
        self.names().take(prefix.len()).eq(prefix.iter().map(AsRef::as_ref))
    }
}

/// The identity of a series within its host. Keys sort by metric first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoredSeriesKey {
    pub(crate) metric: Arc<str>,
    /// The part of the host that the series measures.
    pub(crate) level_path: LevelPath,
}

impl StoredSeriesKey {
    pub(crate) fn new(metric: Arc<str>, path: LevelPath) -> Self {
        Self { metric, level_path: path }
    }

    /// Returns true if the key has this metric and path. For interned names, comparing addresses is enough.
    #[inline]
    pub(super) fn matches(&self, metric: &Arc<str>, path: &LevelPath) -> bool {
        (Arc::ptr_eq(&self.metric, metric) || self.metric == *metric)
            && (Arc::ptr_eq(&self.level_path.0, &path.0) || self.level_path == *path)
    }
}

/// A set of metric names and level paths, through which the series that are loaded share one copy of each.
#[derive(Default)]
pub(crate) struct NameInterner {
    metrics: HashSet<Arc<str>>,
    paths: HashSet<LevelPath>,
}

impl NameInterner {
    /// Returns the shared copy of a metric's name.
    pub(crate) fn intern_metric(&mut self, name: &str) -> Arc<str> {
        if let Some(known) = self.metrics.get(name) {
            return known.clone();
        }
        let metric = Arc::<str>::from(name);
        self.metrics.insert(metric.clone());
        metric
    }

    /// Returns the shared copy of a level path.
    pub(crate) fn intern_path(&mut self, path: LevelPath) -> LevelPath {
        if let Some(known) = self.paths.get(&path) {
            return known.clone();
        }
        self.paths.insert(path.clone());
        path
    }

    /// Returns a key that is made of shared copies.
    pub(crate) fn intern_key(&mut self, metric: &str, path: LevelPath) -> StoredSeriesKey {
        StoredSeriesKey::new(self.intern_metric(metric), self.intern_path(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_a_path() {
        for name in ["", ".", "..", ".ccrt", "a/b", "/etc", "a\\b", "a..b", "a\0", &"x".repeat(241)] {
            assert!(HostName::new(name, "a").is_err() && HostName::new("a", name).is_err(), "{name:?}");
        }
        assert_eq!(HostName::new("c", "n.1").unwrap().file_path(Path::new("r"), ".x"), Path::new("r/c/n.1.x"));
    }

    #[test]
    fn a_joined_name_is_split_after_a_known_type() {
        let cases = [("cpu12", ("cpu", "12")), ("0", ("", "0")), ("corex", ("corex", "")), ("ib0", ("ib0", ""))];
        for (name, parts) in cases {
            assert_eq!(TreeLevel::from_joined_name(name).unwrap().type_and_id(), parts);
        }
    }
}
