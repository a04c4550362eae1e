//! Reads the environment variables in which cc-backend takes its secrets.
//!
//! cc-backend is ClusterCockpit's server, which this one can replace.

/// Returns the value of an environment variable. `None` means that it is unset or empty.
pub fn environment_variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
