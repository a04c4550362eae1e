//! Describes the project of a guest (a WebAssembly module that the runtime runs) to each language's build steps.

use std::path::PathBuf;

/// The location and kind of a guest project, which is all that a build step needs to know of it.
#[derive(Debug)]
pub(crate) struct ProjectLayout {
    /// The absolute path of the project's folder.
    pub(crate) folder: PathBuf,
    /// The kind of guest.
    pub(crate) kind: &'static str,
}

impl ProjectLayout {
    /// Returns the name of the world in the WIT that the component is built for. Rust's SDK chooses its own exports.
    pub(crate) fn world(&self) -> &'static str {
        match self.kind {
            "processor" => "sample-processor",
            kind => kind,
        }
    }

    /// Returns the folder for the SDK, the WIT, the bindings and intermediate build results.
    pub(crate) fn generated_folder(&self) -> PathBuf {
        self.folder.join(".ccrt")
    }
}
