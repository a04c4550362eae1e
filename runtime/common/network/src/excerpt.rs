//! Makes a peer's text safe to quote in a log.

const MAX_EXCERPT_BYTES: usize = 300;

/// Returns the start of what a peer has sent, on one line. Each run of control characters within it becomes a space.
pub fn excerpt(text: &[u8]) -> String {
    let start = String::from_utf8_lossy(&text[..text.len().min(MAX_EXCERPT_BYTES)]);
    let printable_parts: Vec<_> = start.split(char::is_control).filter(|part| !part.is_empty()).collect();
    printable_parts.join(" ")
}
