//! The WebAssembly host. This is the only crate that knows wasmtime.
//!
//! A *guest* is a WebAssembly component that implements the interface in `wit/`. A [`Sandbox`] compiles such a
//! component into a [`Module`]. Together with its [`GuestSettings`], a module starts as one of three kinds of guest:
//!
//! - a [`GuestProcessor`] keeps, drops, changes and adds messages;
//! - a [`GuestAggregator`] derives messages from each interval's samples;
//! - a [`GuestCollector`] reads a source.
//!
//! Each of them runs one *instance* of the module at a time. Whatever the guest does, every call returns. A *fault*,
//! such as a trap or a missed deadline, ends the instance and is logged and counted in [`GuestStatistics`], and the
//! next call gets a fresh instance. A guest whose faults cost too much time is suspended for a while.
//!
//! Start reading at `processor` for the path of a message, and at `supervisor` for the life of an instance. `host` has
//! the functions that guests can call.

mod aggregator;
mod bindings;
mod cache;
mod collector;
mod compile;
mod context;
mod convert;
mod description;
mod edits;
mod engine;
mod error;
mod fault;
mod host;
mod log;
mod module;
mod processor;
mod registry;
mod results;
mod sandbox;
mod secrets;
mod settings;
mod statistics;
mod supervisor;
mod watchdog;

pub use aggregator::{GuestAggregator, IntervalResults, RawWindowConfig, SavedWindows, WindowSettings};
pub use collector::{GuestCollector, GuestRound};
pub use compile::{COMPILE_COMMAND, serve_compilation};
pub use context::{HostContext, TestEnvironment};
pub use description::{GuestKind, ModuleDescription};
pub use error::LoadError;
pub use module::Module;
pub use processor::{GuestProcessor, TimerCall};
pub use sandbox::{Sandbox, SandboxOptions};
pub use secrets::GuestSecrets;
pub use settings::{GuestLimits, GuestSettings, OnError, RawGuestSettingsConfig};
pub use statistics::{GuestStatistics, SlowPathCause, Tier};
