//! Detects whether a stream is in UTF-8 or UTF-16, and converts it to UTF-8.

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};

/// The number of bytes at the start of a stream from which its encoding is detected.
const DETECTION_BYTES: usize = 2;

/// The encoding of the stream that is being read.
#[derive(Default)]
enum StreamEncoding {
    /// Too few bytes have arrived to tell.
    #[default]
    Unknown,
    Utf8,
    Utf16(Box<Decoder>),
}

/// A converter that lets the line reader accept UTF-16 input, by turning it into UTF-8. It takes one stream at a time,
/// in pieces of any size.
#[derive(Default)]
pub(super) struct Utf8Transcoder {
    encoding: StreamEncoding,
    /// The first bytes of the stream, which are held back while the encoding is unknown.
    head: Vec<u8>,
    /// The buffer for the text that is converted from UTF-16.
    decoded: String,
}

impl Utf8Transcoder {
    /// Passes the next piece of the stream to `consume` as UTF-8. A stream that is taken for UTF-8 isn't validated.
    ///
    /// `is_last` ends the stream, so that the next call detects the encoding anew.
    pub(super) fn feed(&mut self, input: &[u8], is_last: bool, mut consume: impl FnMut(&[u8])) {
        if matches!(self.encoding, StreamEncoding::Unknown) {
            if self.head.len() + input.len() < DETECTION_BYTES && !is_last {
                self.head.extend_from_slice(input);
                return;
            }
            // Detection moves no bytes from `input` to `head`, because a line in two pieces takes the slow path.
            self.encoding = StreamEncoding::detect(self.head.iter().chain(input));
            // The head is never the last piece, since `input` follows.
            self.encoding.convert(&self.head, false, &mut self.decoded, &mut consume);
            self.head.clear();
        }

        self.encoding.convert(input, is_last, &mut self.decoded, &mut consume);
        if is_last {
            self.encoding = StreamEncoding::Unknown;
        }
    }
}

impl StreamEncoding {
    /// Recognises UTF-16 by its byte-order mark, or by a zero byte in the first character. All else is UTF-8.
    fn detect<'a>(mut stream: impl Iterator<Item = &'a u8>) -> Self {
        let utf16 = match stream.next().zip(stream.next()) {
            Some((0xff, 0xfe) | (1..=255, 0)) => UTF_16LE,
            Some((0xfe, 0xff) | (0, 1..=255)) => UTF_16BE,
            _ => return Self::Utf8,
        };
        Self::Utf16(Box::new(utf16.new_decoder_without_bom_handling()))
    }

    /// Passes `input` to `consume`. UTF-16 is first converted in the buffer `decoded`.
    fn convert(&mut self, input: &[u8], is_last: bool, decoded: &mut String, consume: &mut impl FnMut(&[u8])) {
        let Self::Utf16(decoder) = self else {
            consume(input);
            return;
        };
        decoded.clear();
        decoded.reserve(decoder.max_utf8_buffer_length(input.len()).unwrap_or_default());
        // With that capacity, one call converts all of the input.
        let _ = decoder.decode_to_string(input, decoded, is_last);
        consume(decoded.as_bytes());
    }
}
