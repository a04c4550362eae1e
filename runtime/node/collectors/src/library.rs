//! Loads vendors' shared libraries at run time, so that one binary serves every node.
#![expect(unsafe_code, reason = "loading a library runs its code")]

use std::error::Error;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};

use libloading::os::unix::{Library, RTLD_LAZY, RTLD_LOCAL};

use crate::error::CollectError;

/// A vendor's shared library, loaded at run time so that a collector can look up its C functions. The library is never
/// unloaded, so that pointers to its functions stay valid.
pub(crate) struct VendorLibrary {
    path: PathBuf,
    handle: ManuallyDrop<Library>,
}

impl VendorLibrary {
    /// Loads the library at `path`. A bare file name is looked up in the system's folders for libraries.
    pub(crate) fn load(path: &Path) -> Result<Self, CollectError> {
        // SAFETY: The operator names the vendor's library, whose initialisers have no preconditions.
        let opened = unsafe { Library::open(Some(path), RTLD_LAZY | RTLD_LOCAL) };
        let handle = opened.map_err(|error| load_error(&error))?;
        Ok(Self { path: path.to_owned(), handle: ManuallyDrop::new(handle) })
    }

    /// Returns a pointer to the library's function `name`.
    ///
    /// # Safety
    ///
    /// `F` must be a function pointer, of the type that the vendor's header gives `name`.
    pub(crate) unsafe fn function<F: Copy>(&self, name: &str) -> Result<F, CollectError> {
        // SAFETY: The caller vouches for the type, and the library stays loaded.
        match unsafe { self.handle.get::<F>(name.as_bytes()) } {
            Ok(symbol) => Ok(*symbol),
            Err(_) => Err(CollectError::in_file(&self.path, format_args!("it has no function {name}"))),
        }
    }
}

/// Describes a failure to load a library by its innermost cause: the dynamic loader's message, which names the file.
pub(crate) fn load_error(error: &dyn Error) -> CollectError {
    let mut innermost = error;
    while let Some(source) = innermost.source() {
        innermost = source;
    }
    CollectError::about("can't load the library", innermost)
}
