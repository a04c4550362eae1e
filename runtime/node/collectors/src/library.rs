//! Vendors' libraries, which are loaded at run time so that one binary serves every node.
#![expect(unsafe_code, reason = "loading a library runs its code")]

use std::error::Error;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};

use libloading::os::unix::{self, RTLD_LAZY, RTLD_LOCAL};

use crate::CollectError;

/// A library that is never unloaded, so that its functions stay valid.
pub(crate) struct Library {
    path: PathBuf,
    handle: ManuallyDrop<unix::Library>,
}

impl Library {
    /// A bare file name is looked for where the system keeps libraries.
    pub(crate) fn load(path: &Path) -> Result<Self, CollectError> {
        // SAFETY: The operator names the vendor's library, whose initialisers have no preconditions.
        let handle = unsafe { unix::Library::open(Some(path), RTLD_LAZY | RTLD_LOCAL) };
        Ok(Self { handle: ManuallyDrop::new(handle.map_err(|error| not_loaded(&error))?), path: path.to_owned() })
    }

    /// # Safety
    ///
    /// `F` must be a pointer to a function, of the type that the vendor's header gives `name`.
    pub(crate) unsafe fn function<F: Copy>(&self, name: &str) -> Result<F, CollectError> {
        // SAFETY: The caller vouches for the type, and the library stays loaded.
        let symbol = unsafe { self.handle.get::<F>(name.as_bytes()) };
        symbol
            .map(|symbol| *symbol)
            .map_err(|_| CollectError::in_file(&self.path, format_args!("it has no function {name}")))
    }
}

/// The loader's own words, which name the file, are in the innermost error.
pub(crate) fn not_loaded(error: &dyn Error) -> CollectError {
    error.source().map_or_else(|| CollectError::of("can't load the library", error), not_loaded)
}
