//! The WebAssembly host, and the only crate that knows wasmtime.
//!
//! A [`Sandbox`] loads a component as a [`Module`]. Together with its [`Settings`], a module
//! starts as a [`Processor`], which works on batches in place. Whatever the guest does then, the
//! call returns: faults are contained, logged and counted in [`Statistics`].

mod bindings;
mod cache;
mod compile;
mod convert;
mod fault;
mod host;
mod log;
mod memory;
mod module;
mod processor;
mod registry;
mod sandbox;
mod settings;
mod statistics;
mod supervisor;
mod wasi;
mod watchdog;

pub use compile::{COMPILE_COMMAND, serve_compilation};
pub use module::{LoadError, Module};
pub use processor::Processor;
pub use sandbox::{Sandbox, SandboxOptions};
pub use settings::{Limits, OnError, Settings};
pub use statistics::{Statistics, Tier};
