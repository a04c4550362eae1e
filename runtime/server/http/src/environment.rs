//! Reads the environment variables in which cc-backend takes its secrets.

/// Returns the value of an environment variable. `None` means that it is unset or empty.
pub fn environment_variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
