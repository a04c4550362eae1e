//! Turns names from the configuration into safe names of files.

/// Percent-encodes `name` so that it is neither empty, nor hidden, nor a path. Different names stay different.
pub fn escape_file_name(name: &str) -> String {
    if name.is_empty() {
        return "%".into();
    }
    let mut escaped = String::new();
    for (index, byte) in name.bytes().enumerate() {
        let is_safe = byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-') || (byte == b'.' && index > 0);
        if is_safe {
            escaped.push(char::from(byte));
        } else {
            escaped.push_str(&format!("%{byte:02X}"));
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_name_leaves_its_folder() {
        assert_eq!(["db.1", "..", "a/b %", ""].map(super::escape_file_name), ["db.1", "%2E.", "a%2Fb%20%25", "%"]);
    }
}
