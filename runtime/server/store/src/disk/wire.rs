//! Numbers and names as our files hold them, and a reader that never goes past the end.

use crate::memory::{Level, Place};

pub(crate) trait Output {
    /// Seven bits to a byte, the lowest first.
    fn put_unsigned(&mut self, number: u64);

    fn put_bytes(&mut self, bytes: &[u8]);

    #[inline]
    fn put_count(&mut self, count: usize) {
        self.put_unsigned(count as u64);
    }

    /// With its sign in the lowest bit.
    fn put_signed(&mut self, number: i64) {
        self.put_unsigned(((number << 1) ^ (number >> 63)).cast_unsigned());
    }

    fn put_text(&mut self, text: &str) {
        self.put_bytes(text.as_bytes());
    }

    fn put_place(&mut self, place: &Place) {
        self.put_count(place.levels().len());
        for (type_name, id) in place.levels().iter().map(Level::type_and_id) {
            self.put_text(type_name);
            self.put_text(id);
        }
    }
}

impl Output for Vec<u8> {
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

/// What is left to read.
pub(crate) struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub(crate) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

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

    #[inline]
    pub(crate) fn count(&mut self) -> Option<usize> {
        self.unsigned()?.try_into().ok()
    }

    pub(crate) fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|bits| (bits >> 1).cast_signed() ^ -(bits & 1).cast_signed())
    }

    pub(crate) fn bytes(&mut self) -> Option<&'a [u8]> {
        self.count().and_then(|length| self.take(length))
    }

    pub(crate) fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub(crate) fn place(&mut self) -> Option<Place> {
        Place::new((0..self.count()?).map(|_| Level::new(self.text()?, self.text()?)))
    }
}
