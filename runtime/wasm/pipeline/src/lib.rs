//! Runs the modules of a configuration on messages, for every program that hosts modules.
//!
//! A [`ModuleRegistry`] holds the modules that a configuration names, and the built-in ones. A
//! [`ProcessorChain`] runs one configuration key `process_messages`: the built-in rules, and then instances of the
//! modules that it names. A [`LineProtocolFilter`] puts a chain between a reader and a writer of line protocol.
//! The registry's [`TableSet`] has the tables that those guests may read.
//!
//! The agent and the metric store are each a [`ModuleHost`]. Modules are loaded, uploaded, shadowed and
//! tapped through that trait, so the admin API and the fleet don't know which host they serve.
//!
//! A *guest* is a running WebAssembly module. A *shadow* is a candidate version that runs on a copy of the traffic, and
//! a *tap* copies the messages at one stage to an operator.

mod builtin;
mod chain;
mod context;
mod filter;
mod host;
mod hosted_chain;
mod registry;
mod rules_schema;
mod status;
mod tables;
mod tap;

pub use builtin::BuiltinGuest;
pub use chain::{ChainTotals, ProcessorChain, process_messages_schema};
pub use context::ProcessContext;
pub use filter::LineProtocolFilter;
pub use host::{ModuleChange, ModuleChangeError, ModuleHost, ModuleLoad, SharedModules};
pub use hosted_chain::HostedChain;
pub use registry::ModuleRegistry;
pub use status::{add_guest_statuses, guest_status, log_guest_counters};
pub use tables::TableSet;
pub use tap::{Tap, TapError};
