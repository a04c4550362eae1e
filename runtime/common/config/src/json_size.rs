//! Bounds the memory of parsed JSON, which can be a hundred times the size of its text.

/// The largest number of values in a request's body. The start of a job on 10,000 nodes of 384 hwthreads fits.
pub const MAX_REQUEST_VALUES: usize = 4 << 20;

/// The smallest list or object takes the memory of this many values.
const VALUES_PER_CONTAINER: usize = 6;

/// Refuses JSON with more than about `limit` values, before anything parses it.
pub fn check_json_values(text: &[u8], limit: usize) -> Result<(), String> {
    let mut bytes = text.iter();
    let mut is_in_string = false;
    let mut count = 0;
    while let Some(byte) = bytes.next() {
        match (byte, is_in_string) {
            (b'"', _) => is_in_string = !is_in_string,
            (b'\\', true) => {
                // The escaped byte may be a quote.
                bytes.next();
            }
            (b',' | b':', false) => count += 1,
            (b'[' | b'{', false) => count += VALUES_PER_CONTAINER,
            _ => {}
        }
    }
    if count > limit {
        return Err(format!("this JSON has more than {limit} values"));
    }
    Ok(())
}
