//! Turns a stream in UTF-8 or UTF-16 into UTF-8.

use encoding_rs::{Decoder, Encoding, UTF_16BE, UTF_16LE};

/// The encoding is told from this many bytes.
const HEAD: usize = 2;

#[derive(Default)]
enum State {
    #[default]
    Unknown,
    Utf8,
    Utf16(Box<Decoder>),
}

#[derive(Default)]
pub(super) struct Transcoder {
    state: State,
    head: Vec<u8>,
    decoded: String,
}

impl Transcoder {
    /// Passes the next piece of the stream to `consume` as UTF-8, which isn't validated here.
    pub(super) fn feed(&mut self, input: &[u8], last: bool, mut consume: impl FnMut(&[u8])) {
        if matches!(self.state, State::Unknown) {
            if self.head.len() + input.len() < HEAD && !last {
                return self.head.extend_from_slice(input);
            }
            // It only looks, since a line that comes in two parts takes the slow path.
            let mut start = self.head.iter().chain(input);
            let utf16 =
                |encoding: &'static Encoding| State::Utf16(Box::new(encoding.new_decoder_without_bom_handling()));
            self.state = match start.next().zip(start.next()) {
                Some((0xff, 0xfe) | (1..=255, 0)) => utf16(UTF_16LE),
                Some((0xfe, 0xff) | (0, 1..=255)) => utf16(UTF_16BE),
                _ => State::Utf8,
            };
            self.state.convert(&self.head, false, &mut self.decoded, &mut consume);
            self.head.clear();
        }
        self.state.convert(input, last, &mut self.decoded, &mut consume);
        if last {
            self.state = State::Unknown;
        }
    }
}

impl State {
    fn convert(&mut self, input: &[u8], last: bool, decoded: &mut String, consume: &mut impl FnMut(&[u8])) {
        let Self::Utf16(decoder) = self else { return consume(input) };
        decoded.clear();
        decoded.reserve(decoder.max_utf8_buffer_length(input.len()).unwrap_or_default());
        // With that much room, one call takes all of the input.
        let _ = decoder.decode_to_string(input, decoded, last);
        consume(decoded.as_bytes());
    }
}
