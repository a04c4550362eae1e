//! Fuzzes the reader of line protocol. An input's first byte chooses the options, and the size of the pieces.

use ccrt_message::line_protocol::{BadLine, LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, SeriesTable};

use crate::readable::{META_PREFIX, assert_readable};

/// The precisions that the first byte chooses from. `None` lets the reader guess.
const PRECISIONS: [Option<Precision>; 4] =
    [None, Some(Precision::Seconds), Some(Precision::Microseconds), Some(Precision::Nanoseconds)];

/// The result of reading one text, for comparing two ways to read it.
#[derive(Debug, PartialEq)]
struct ParsedStream {
    messages: Vec<Message>,
    bad_lines: Vec<BadLine>,
}

/// Feeds `text` to the reader in pieces of `piece_bytes`, and trims the table after each piece.
fn read_in_pieces(text: &[u8], piece_bytes: usize, reader: &mut LineReader, table: &mut SeriesTable) -> ParsedStream {
    let mut batch = Batch::default();
    let mut messages = Vec::new();
    let mut bad_lines = Vec::new();
    let default_time = 7;

    // An empty piece at the end makes the reader finish a last line that has no line break.
    for piece in text.chunks(piece_bytes).chain([&[][..]]) {
        if piece.is_empty() {
            bad_lines.extend(reader.read_all(piece, default_time, table, &mut batch));
        } else {
            bad_lines.extend(reader.feed(piece, default_time, table, &mut batch));
        }
        messages.extend(batch.messages(table));
        batch.clear();
        reader.retire(&table.trim());
    }
    ParsedStream { messages, bad_lines }
}

/// Checks that the full grammar and the fast path for known series agree, however the stream is cut.
pub(crate) fn line_protocol(input: &[u8]) -> bool {
    let Some((&choice, text)) = input.split_first() else { return false };
    let precision = PRECISIONS[usize::from(choice % 4)];
    let piece_bytes = usize::from(choice / 4) + 1;
    let new_reader = || LineReader::new(ReadOptions { precision, meta_prefix: Some(META_PREFIX.into()) });

    let mut reader = new_reader();
    let mut table = SeriesTable::default();
    let first = read_in_pieces(text, usize::MAX, &mut reader, &mut table);
    assert_eq!(read_in_pieces(text, usize::MAX, &mut reader, &mut table), first, "with known series");

    let mut small_table = SeriesTable::new(usize::from(choice % 5));
    assert_eq!(read_in_pieces(text, piece_bytes, &mut new_reader(), &mut small_table), first, "in pieces");

    assert_readable(&first.messages);
    !first.messages.is_empty()
}
