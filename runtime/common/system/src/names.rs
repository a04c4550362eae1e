//! Names from the configuration, in the file system.

/// Any name, as the name of a file that is neither hidden nor a path. Different names stay different.
pub fn file_name(name: &str) -> String {
    let escape = |(index, byte): (usize, u8)| match byte {
        b'.' if index > 0 => ".".into(),
        _ if byte.is_ascii_alphanumeric() || b"_-".contains(&byte) => char::from(byte).into(),
        _ => format!("%{byte:02X}"),
    };
    if name.is_empty() { "%".into() } else { name.bytes().enumerate().map(escape).collect() }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_name_leaves_its_folder() {
        assert_eq!(["db.1", "..", "a/b %", ""].map(super::file_name), ["db.1", "%2E.", "a%2Fb%20%25", "%"]);
    }
}
