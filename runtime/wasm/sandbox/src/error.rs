//! The error for a file that can't be loaded as a module.

use crate::bindings::{MAJOR_VERSION, MINOR_VERSION};

/// The reason why a file can't be loaded as a module, or why the sandbox itself can't start.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum LoadError {
    #[error("it isn't WebAssembly; expected a component, such as guest.wasm")]
    NotWasm,
    #[error("it is a core WebAssembly module, not a component; build it for the component model")]
    CoreModule,
    #[error("it isn't a valid component: {0}")]
    Invalid(String),
    #[error(
        "it was built for version {0} of the interface ccrt:guest, and this runtime has {major}.{minor}",
        major = MAJOR_VERSION,
        minor = MINOR_VERSION
    )]
    Version(String),
    #[error("it has the wrong interface: {0}")]
    Interface(String),
    #[error("the compiler failed: {0}")]
    Compiler(String),
}
