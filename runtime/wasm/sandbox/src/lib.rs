//! The WebAssembly host, and the only crate that knows wasmtime.
//!
//! A [`Sandbox`] loads a component as a [`Module`]. Together with its [`Settings`], a module
//! starts as a [`Processor`], an [`Aggregator`] or a [`Collector`]. Whatever the guest does then,
//! each call returns: faults are contained, logged and counted in [`Statistics`].

mod aggregator;
mod bindings;
mod cache;
mod capabilities;
mod collector;
mod compile;
mod convert;
mod fault;
mod host;
mod log;
mod memory;
mod module;
mod processor;
mod registry;
mod results;
mod sandbox;
mod settings;
mod statistics;
mod supervisor;
mod wasi;
mod watchdog;
mod world;

pub use aggregator::Aggregator;
pub use collector::{Collected, Collector};
pub use compile::{COMPILE_COMMAND, serve_compilation};
pub use module::{Description, Kind, LoadError, Module};
pub use processor::Processor;
pub use sandbox::{Sandbox, SandboxOptions};
pub use settings::{Limits, OnError, Settings};
pub use statistics::{Statistics, Tier};
pub use world::{Rehearsal, World};
