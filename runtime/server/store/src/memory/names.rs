//! What identifies a series, and the one place where its names are checked.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashSet;

/// Leaves room for an ending within the 255 bytes of a file's name.
const MAX_NAME_BYTES: usize = 240;

/// The types that a name in the reference's files may start with.
const KNOWN_TYPES: [&str; 6] = ["socket", "memoryDomain", "core", "hwthread", "cpu", "accelerator"];

/// Checks that the name of a cluster or a host is also the name of a visible file.
pub(crate) fn check_name(what: &str, name: &str) -> Result<(), String> {
    let fault = if name.is_empty() {
        return Err(format!("there is no {what}"));
    } else if name.len() > MAX_NAME_BYTES {
        "is too long"
    } else if name.starts_with('.') || name.contains("..") {
        "starts with a dot or has two in a row"
    } else if name.contains(|c: char| c == '/' || c == '\\' || c.is_control()) {
        "holds a slash or a control character"
    } else {
        return Ok(());
    };
    Err(format!("the {what} \"{:.60}\" {fault}", name.escape_debug().to_string()))
}

/// A host of a cluster. Both names are safe as parts of a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct HostName {
    cluster: Box<str>,
    host: Box<str>,
}

impl HostName {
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

    /// `ROOT/CLUSTER/HOST`, followed by `ending`.
    pub(crate) fn path(&self, root: &Path, ending: &str) -> PathBuf {
        root.join(&*self.cluster).join(format!("{}{ending}", self.host))
    }
}

/// A step below a host, such as `hwthread12`. Only its whole name identifies it.
#[derive(Clone, Debug)]
pub(crate) struct Level {
    name: Box<str>,
    type_bytes: u8,
}

impl Level {
    /// Nothing if the name is empty or longer than the reference's files allow.
    pub(crate) fn new(type_name: &str, id: &str) -> Option<Self> {
        let name = [type_name, id].concat().into_boxed_str();
        (1..=255).contains(&name.len()).then_some(Self { name, type_bytes: type_name.len() as u8 })
    }

    /// From a name whose type and id are already joined.
    pub(crate) fn guess(name: &str) -> Option<Self> {
        let is_id = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
        let known = KNOWN_TYPES.into_iter().chain([""]).find(|known| name.strip_prefix(known).is_some_and(is_id));
        let (type_name, id) = name.split_at(known.map_or(name.len(), str::len));
        Self::new(type_name, id)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn type_and_id(&self) -> (&str, &str) {
        self.name.split_at(self.type_bytes.into())
    }
}

impl PartialEq for Level {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Level {}

impl PartialOrd for Level {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Level {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl Hash for Level {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// The levels from a host down to a series: none, a type, or a type and a sub-type.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place(Arc<[Level]>);

impl Place {
    pub(crate) const MAX_DEPTH: usize = 2;

    /// Nothing if a level is missing or there are too many.
    pub(crate) fn new(levels: impl IntoIterator<Item = Option<Level>>) -> Option<Self> {
        let levels: Vec<_> = levels.into_iter().collect::<Option<_>>()?;
        (levels.len() <= Self::MAX_DEPTH).then(|| Self(levels.into()))
    }

    /// From a type and a sub-type with their ids. A sub-type counts only beneath a type.
    pub(crate) fn from_tags(levels: [(&str, &str); Self::MAX_DEPTH]) -> Option<Self> {
        let given = levels.into_iter().take_while(|level| *level != ("", ""));
        Self::new(given.map(|(type_name, id)| Level::new(type_name, id)))
    }

    pub(crate) fn levels(&self) -> &[Level] {
        &self.0
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(Level::name)
    }

    /// Whether it is `path`, or below it.
    pub(crate) fn is_within(&self, path: &[impl AsRef<str>]) -> bool {
        self.names().take(path.len()).eq(path.iter().map(AsRef::as_ref))
    }
}

/// A series within its host.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub(crate) metric: Arc<str>,
    pub(crate) place: Place,
}

impl Key {
    /// Compares addresses first, which is enough for names that are shared.
    #[inline]
    pub(crate) fn is(&self, metric: &Arc<str>, place: &Place) -> bool {
        (Arc::ptr_eq(&self.metric, metric) || self.metric == *metric)
            && (Arc::ptr_eq(&self.place.0, &place.0) || self.place == *place)
    }
}

/// Lets many series share one copy of each name.
#[derive(Default)]
pub(crate) struct Names {
    metrics: HashSet<Arc<str>>,
    places: HashSet<Place>,
}

impl Names {
    pub(crate) fn metric(&mut self, name: &str) -> Arc<str> {
        self.metrics.get(name).cloned().unwrap_or_else(|| share(&mut self.metrics, name.into()))
    }

    pub(crate) fn place(&mut self, place: Place) -> Place {
        self.places.get(&place).cloned().unwrap_or_else(|| share(&mut self.places, place))
    }
}

fn share<T: Clone + Eq + Hash>(all: &mut HashSet<T>, new: T) -> T {
    all.insert(new.clone());
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_is_a_path() {
        for name in ["", ".", "..", ".ccrt", "a/b", "/etc", "a\\b", "a..b", "a\0", &"x".repeat(241)] {
            assert!(HostName::new(name, "a").is_err() && HostName::new("a", name).is_err(), "{name:?}");
        }
        assert_eq!(HostName::new("c", "n.1").unwrap().path(Path::new("r"), ".x"), Path::new("r/c/n.1.x"));
    }

    #[test]
    fn a_joined_name_is_split_after_a_known_type() {
        for (name, parts) in
            [("cpu12", ("cpu", "12")), ("0", ("", "0")), ("corex", ("corex", "")), ("ib0", ("ib0", ""))]
        {
            assert_eq!(Level::guess(name).unwrap().type_and_id(), parts);
        }
    }
}
