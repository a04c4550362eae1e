//! Tests a guest against cases in files, on the host code that the agent runs.

mod case;
mod compare;
mod report;

pub use case::{Case, find_cases, run_cases};
pub use report::Report;
