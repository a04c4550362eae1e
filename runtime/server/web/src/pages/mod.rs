//! Renders the pages. Each function but the one for the start path returns a whole HTML document.

mod cluster;
mod heat_map;
mod job;
mod job_filters;
mod job_table;
mod jobs;
mod login;
mod modules;
mod node;
mod settings;
mod usage;

pub use cluster::{cluster, clusters};
pub use job::job;
pub use jobs::{jobs, start_path};
pub use login::login;
pub use modules::modules;
pub use node::node;
pub use settings::{settings, token};
pub use usage::{projects, users};
