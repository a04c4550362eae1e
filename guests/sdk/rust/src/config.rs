//! The trait that starts a guest, and the configuration that the guest receives.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A trap is a crash of the guest.

use std::fmt::Display;

use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;

use crate::Problem;

/// The trait that every guest implements, so that the host can create the guest from its configuration.
pub trait Guest: Sized + 'static {
    /// Makes the guest from its configuration, or refuses the configuration. After a trap the host
    /// starts a fresh instance, so this may run many times.
    fn start(config: &mut Config) -> Result<Self, Problem>;
}

/// A guest's own settings, which [`Guest::start`] receives: the JSON under the module's configuration key `config`. It
/// also collects the guest's warnings about those settings.
#[derive(Debug)]
pub struct Config {
    pub(crate) json: String,
    pub(crate) warnings: Vec<Problem>,
}

impl Config {
    /// Returns the configuration as JSON text.
    pub fn json(&self) -> &str {
        &self.json
    }

    /// Deserializes the configuration. Errors, and warnings about unknown keys, point into the
    /// operator's file.
    pub fn parse<T: DeserializeOwned>(&mut self) -> Result<T, Problem> {
        let mut json = serde_json::Deserializer::from_str(&self.json);
        let mut warn = |path: serde_ignored::Path<'_>| {
            self.warnings.push(Problem { path: path_steps(&path), at_key: true, ..Problem::new("unknown key") });
        };
        let deserializer = serde_ignored::Deserializer::new(&mut json, &mut warn);
        serde_path_to_error::deserialize(deserializer).map_err(|error| to_problem(&error))
    }

    /// Reports a problem that doesn't prevent a start.
    pub fn warn(&mut self, warning: Problem) {
        self.warnings.push(warning);
    }
}

/// Converts an error of deserializing into a problem that has the path of the offending value.
fn to_problem(error: &serde_path_to_error::Error<serde_json::Error>) -> Problem {
    let path = error.path().iter().filter_map(|segment| match segment {
        Segment::Seq { index } => Some(index.to_string()),
        Segment::Map { key } | Segment::Enum { variant: key } => Some(key.clone()),
        Segment::Unknown => None,
    });
    // Serde's position is in the text that the host sent, not in the operator's file.
    let full_message = error.inner().to_string();
    let message = full_message.rsplit_once(" at line ").map_or(&*full_message, |(message, _position)| message);
    Problem { path: path.collect(), ..Problem::new(message) }
}

/// Returns the keys and list indices that lead from the top of the configuration to `path`.
fn path_steps(path: &serde_ignored::Path<'_>) -> Vec<String> {
    use serde_ignored::Path;
    match path {
        Path::Root => Vec::new(),
        Path::Seq { parent, index } => [path_steps(parent), vec![index.to_string()]].concat(),
        Path::Map { parent, key } => [path_steps(parent), vec![key.clone()]].concat(),
        Path::Some { parent } | Path::NewtypeStruct { parent } | Path::NewtypeVariant { parent } => path_steps(parent),
    }
}

impl Problem {
    /// Returns a problem with the configuration as a whole.
    pub fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), path: Vec::new(), at_key: false, offset: None }
    }

    /// Returns a problem with the value of a key at the top of the configuration.
    pub fn at(key: &str, message: impl Display) -> Self {
        Self { path: vec![key.into()], ..Self::new(message) }
    }
}
