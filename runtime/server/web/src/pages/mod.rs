//! One function for each page.

mod cluster;
mod job;
mod job_table;
mod jobs;
mod login;
mod modules;
mod node;
mod settings;
mod usage;

pub use cluster::{cluster, clusters};
pub use job::job;
pub use jobs::{jobs, start};
pub use login::login;
pub use modules::modules;
pub use node::node;
pub use settings::{settings, token};
pub use usage::{projects, users};
