//! Builds guests from source. It runs compilers, and knows nothing of the sandbox.
//!
//! [`rust::build`] turns the packages of a Cargo project into components.

mod component;
pub mod rust;
mod tools;
