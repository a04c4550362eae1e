//! Checks the short texts that clients store, such as names.

use crate::{Result, ServiceError};

/// The greatest length of a name or a similar text.
pub const MAX_TEXT_BYTES: usize = 255;

/// Refuses a text that is empty, too long or has control characters. The error names `field`.
pub fn check_required_text(field: &str, text: &str) -> Result<()> {
    if text.is_empty() {
        return Err(ServiceError::invalid(field, "this field is required"));
    }
    check_optional_text(field, text)
}

/// Refuses a text that is too long or has control characters. The error names `field`.
pub fn check_optional_text(field: &str, text: &str) -> Result<()> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(ServiceError::invalid(field, format!("it may have {MAX_TEXT_BYTES} bytes")));
    }
    if text.contains(char::is_control) {
        return Err(ServiceError::invalid(field, "it can't hold control characters"));
    }
    Ok(())
}
