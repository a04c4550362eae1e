//! Creates guest projects and builds them. This crate runs compilers, and knows nothing of the sandbox.
//!
//! A *guest* is a WebAssembly module that the runtime runs. The *WIT* is the definition of its interface.
//!
//! A [`GuestProject`] is a folder with a manifest, the author's sources and test cases. It is written
//! in one [`GuestLanguage`]. The binary embeds the WIT and the SDKs, and writes them to the project's
//! `.ccrt` folder before each build.

mod c;
mod commands;
mod component;
mod files;
mod go;
mod javascript;
mod language;
mod layout;
mod project;
mod python;
mod python_extension;
mod python_leak;
pub mod rust;
mod tool_cache;
mod wit;

pub use c::c_compiler;
pub use javascript::npm_tools;
pub use language::GuestLanguage;
pub use project::{GUEST_KINDS, GuestProject};
pub use python::python_tools;
pub use python_extension::build_python_extension;
