//! Bounds what JSON takes in memory, which can be a hundred times its text.

/// For a request's body. The start of a job on 10,000 nodes of 384 hwthreads fits.
pub const MAX_REQUEST_VALUES: usize = 4 << 20;

/// The smallest list or object takes the memory of so many values.
const VALUES_PER_CONTAINER: usize = 6;

/// Refuses JSON with more than about `most` values, before anything parses it.
pub fn check_json_values(text: &[u8], most: usize) -> Result<(), String> {
    let mut bytes = text.iter();
    let mut is_in_string = false;
    let mut count = 0;
    while let Some(byte) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => _ = bytes.next(),
            (b',' | b':', false) => count += 1,
            (b'[' | b'{', false) => count += VALUES_PER_CONTAINER,
            _ => {}
        }
    }
    (count <= most).then_some(()).ok_or_else(|| format!("this JSON has more than {most} values"))
}
