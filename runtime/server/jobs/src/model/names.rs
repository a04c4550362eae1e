//! Checks names that become part of a path.

use ccrt_database::{Result, ServiceError, check_required_text};

/// Refuses a name that isn't safe as the name of a file or a folder. The error names `field`.
pub fn check_file_name(field: &str, name: &str) -> Result<()> {
    check_required_text(field, name)?;
    if name.starts_with('.') || name.contains(['/', '\\']) {
        return Err(ServiceError::invalid(field, "it can't start with a dot, or hold a slash"));
    }
    Ok(())
}
