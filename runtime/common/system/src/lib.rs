//! What collectors and guests share of the node.
//!
//! A [`Host`] says where `/proc` and `/sys` are, and reads the topology. [`run_command`] runs a
//! program within limits, a [`HelperProcess`] keeps one running, and a [`TimeoutGuard`] makes calls that may never
//! return. Each of those lives here once, so that each kind of fault is handled once.

mod affinity;
mod clock;
mod command;
mod failure_log;
pub mod files;
mod guard;
mod host;
mod names;
mod privileges;
mod repeats;
mod resident;
mod sharing;
mod thread_pool;
mod worker;

pub use affinity::pin_to;
pub use clock::{now, now_in_seconds};
pub use command::{
    CommandError, CommandLimits, CommandOutput, cancel_commands, commands_are_cancelled, end_commands, run_command,
    stream_command,
};
pub use failure_log::{FailureChange, FailureLog};
pub use guard::{BlockedCallError, TimeoutGuard};
pub use host::{Host, Hwthread, path_of};
pub use names::file_name;
pub use privileges::{UnixAccount, group_id, user_name};
pub use repeats::{backoff, is_worth_logging};
pub use resident::{release_free_memory, release_startup_pages};
pub use sharing::lock;
pub use thread_pool::{parallel_map, parallel_map_with_scratch};
pub use worker::HelperProcess;
