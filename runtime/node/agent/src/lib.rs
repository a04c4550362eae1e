//! The node agent: it connects collectors, receivers, guests and sinks as the configuration says.
//! A guest is a running WebAssembly module that collects, processes or aggregates messages.
//!
//! Each collector runs on a thread of its own, and each sink delivers on one. Between them, the
//! router's thread parses, runs the built-in rules and writes the sinks' lines. Modules run on threads
//! of their own, for which the router never waits. Other threads reach the router only by sending it events.
//!
//! An agent starts in two steps, so that root can be given up between them. [`PreparedAgent::new`]
//! checks the parts that need no guest, which can then be opened as root. [`PreparedAgent::start_guests`]
//! makes the [`Agent`]. While that runs, other threads control it through its [`AgentHandle`].

mod agent;
mod aggregates;
mod alerts;
mod collector;
mod collector_thread;
mod config_diff;
mod event;
mod event_loop;
mod handle;
mod hostname;
mod interval_tracker;
mod isolation;
mod job_table;
mod measurement_gate;
mod router;
mod router_config;
mod run;
mod saved_messages;
mod schedule;
mod schema;
mod topology;

pub use agent::{Agent, PreparedAgent};
pub use collector::ScheduledCollector;
pub use handle::AgentHandle;
pub use job_table::JobTableWatcher;
pub use run::{DeliverySummary, RunMode};
pub use schema::config_schema;
