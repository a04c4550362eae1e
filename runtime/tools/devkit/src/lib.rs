//! Makes guest projects and builds them. It runs compilers, and knows nothing of the sandbox.
//!
//! A [`GuestProject`] is a folder with a manifest, the author's sources and cases. The binary carries
//! the WIT and the SDKs, and lays them out in the project's `.ccrt` folder before each build.

mod c;
mod component;
mod go;
mod javascript;
mod project;
mod python;
pub mod rust;
mod tools;
mod wit;

pub use c::compiler as c_compiler;
pub use javascript::tools as npm_tools;
pub use project::{GuestLanguage, GuestProject, KINDS};
pub use python::{generate_type_hints, tools as python_tools};
