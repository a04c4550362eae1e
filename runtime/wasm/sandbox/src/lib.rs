//! The WebAssembly host, and the only crate that knows wasmtime.
//!
//! A [`Sandbox`] loads a component as a [`Module`]. Together with its [`GuestSettings`], a module
//! starts as a [`GuestProcessor`], an [`GuestAggregator`] or a [`GuestCollector`]. Whatever the guest does then,
//! each call returns: faults are contained, logged and counted in [`GuestStatistics`].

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

pub use aggregator::GuestAggregator;
pub use collector::{GuestCollector, GuestRound};
pub use compile::{COMPILE_COMMAND, serve_compilation};
pub use module::{GuestKind, LoadError, Module, ModuleDescription};
pub use processor::GuestProcessor;
pub use sandbox::{Sandbox, SandboxOptions};
pub use settings::{GuestLimits, GuestSettings, OnError};
pub use statistics::{GuestStatistics, Tier};
pub use world::{HostContext, TestEnvironment};
