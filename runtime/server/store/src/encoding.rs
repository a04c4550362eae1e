//! Writes and reads the numbers and strings that the store's binary files are made of.
//!
//! An unsigned number is LEB128: seven bits to a byte, the lowest first, with the top bit set in all
//! bytes but the last. A signed number is zigzag-encoded first, which moves its sign to the lowest
//! bit. A string is its length in bytes, followed by those bytes.

/// Methods that append encoded values to a buffer. [`ByteReader`] reads the values back.
pub(crate) trait PutEncoded {
    /// Appends a number as LEB128.
    fn put_unsigned(&mut self, number: u64);

    /// Appends the length of `bytes`, and then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);

    /// Appends a count or an index as an unsigned number.
    #[inline]
    fn put_count(&mut self, count: usize) {
        self.put_unsigned(count as u64);
    }

    /// Appends a number with its sign in the lowest bit, so that a small negative number is short too.
    fn put_signed(&mut self, number: i64) {
        let zigzag = (number << 1) ^ (number >> 63);
        self.put_unsigned(zigzag.cast_unsigned());
    }

    /// Appends the length of `text` in bytes, and then the text as UTF-8.
    fn put_text(&mut self, text: &str) {
        self.put_bytes(text.as_bytes());
    }
}

impl PutEncoded for Vec<u8> {
    #[inline]
    fn put_unsigned(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_count(bytes.len());
        self.extend_from_slice(bytes);
    }
}

/// A cursor over bytes that may be damaged.
///
/// Each method that reads returns `None` if the bytes end too early or don't encode such a value.
pub(crate) struct ByteReader<'a> {
    remaining: &'a [u8],
}

impl<'a> ByteReader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { remaining: bytes }
    }

    /// Returns the bytes that haven't been read.
    pub(crate) fn remaining(&self) -> &'a [u8] {
        self.remaining
    }

    #[inline]
    pub(crate) fn is_at_end(&self) -> bool {
        self.remaining.is_empty()
    }

    /// Reads the next `length` bytes as they are.
    #[inline]
    pub(crate) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.remaining.split_off(..length)
    }

    /// Reads the next `N` bytes as they are, for a number of fixed size.
    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// Reads what [`PutEncoded::put_unsigned`] has written.
    #[inline]
    pub(crate) fn unsigned(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// Reads what [`PutEncoded::put_count`] has written.
    #[inline]
    pub(crate) fn count(&mut self) -> Option<usize> {
        self.unsigned()?.try_into().ok()
    }

    /// Reads what [`PutEncoded::put_signed`] has written.
    pub(crate) fn signed(&mut self) -> Option<i64> {
        let zigzag = self.unsigned()?;
        Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
    }

    /// Reads what [`PutEncoded::put_bytes`] has written.
    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.count()?;
        self.take(length)
    }

    /// Reads what [`PutEncoded::put_text`] has written.
    pub(crate) fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }
}
