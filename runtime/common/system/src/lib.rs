//! Access to the node's operating system, which the agent, the store and the server share.
//!
//! A [`Host`] says where `/proc` and `/sys` are, and reads the topology. [`run_command`] runs a
//! program within limits, a [`HelperProcess`] keeps one running, and a [`TimeoutGuard`] makes calls
//! that may never return. A [`UnixAccount`] is the user that a process becomes when it gives up root.
//! [`files`] changes files so that they survive a crash, [`parallel_map`] spreads work over threads,
//! and a [`FailureLog`] logs a failure when it begins and ends. Each of these exists once, so that
//! each kind of fault is handled once.

mod affinity;
mod child;
mod clock;
mod command;
mod failure_log;
mod file_names;
pub mod files;
mod helper_process;
mod host;
mod memory;
mod mutex;
mod privileges;
mod retry;
mod thread_pool;
mod timeout_guard;

pub use affinity::pin_to_cpus;
pub use child::{CommandError, CommandLimits};
pub use clock::{now, now_in_seconds};
pub use command::{CommandOutput, cancel_commands, commands_are_cancelled, end_commands, run_command, stream_command};
pub use failure_log::{FailureChange, FailureLog};
pub use file_names::escape_file_name;
pub use files::path_of_open_file;
pub use helper_process::HelperProcess;
pub use host::{Host, Hwthread};
pub use memory::{release_free_memory, release_startup_pages};
pub use mutex::lock;
pub use privileges::{UnixAccount, group_id, user_name};
pub use retry::{backoff, is_worth_logging};
pub use thread_pool::{parallel_map, parallel_map_with_scratch};
pub use timeout_guard::{BlockedCallError, TimeoutGuard};
