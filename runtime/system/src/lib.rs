//! What collectors and guests share of the node.
//!
//! A [`Host`] says where `/proc` and `/sys` are, and reads the topology. [`run_command`] runs a
//! program within limits, a [`Worker`] keeps one running, and a [`Guard`] makes calls that may never
//! return. Each of those lives here once, so that each kind of fault is handled once.

mod clock;
mod command;
pub mod files;
mod guard;
mod host;
mod names;
mod privileges;
mod resident;
mod worker;

pub use clock::{now, now_in_seconds};
pub use command::{
    CommandError, CommandLimits, Finished, cancel_commands, commands_are_cancelled, end_commands, run_command,
    stream_command,
};
pub use guard::{Guard, Stuck};
pub use host::{Host, Hwthread, path_of};
pub use names::file_name;
pub use privileges::{Account, group_id, pin_to, user_name};
pub use resident::release_startup_pages;
pub use worker::Worker;
