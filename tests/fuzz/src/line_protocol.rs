//! Line protocol. The first byte chooses the options, and the size of the pieces.

use ccrt_message::line_protocol::{BadLine, LineReader, Precision, ReadOptions};
use ccrt_message::{Batch, Message, SeriesTable};

use crate::readable::{META_PREFIX, assert_readable};

const PRECISIONS: [Option<Precision>; 4] =
    [None, Some(Precision::Seconds), Some(Precision::Microseconds), Some(Precision::Nanoseconds)];

fn read(text: &[u8], piece: usize, reader: &mut LineReader, table: &mut SeriesTable) -> (Vec<Message>, Vec<BadLine>) {
    let mut batch = Batch::default();
    let mut messages = Vec::new();
    let mut bad_lines = Vec::new();
    for piece in text.chunks(piece).chain([&[][..]]) {
        let read = if piece.is_empty() { LineReader::read_all } else { LineReader::feed };
        bad_lines.extend(read(reader, piece, 7, table, &mut batch));
        messages.extend(batch.messages(table));
        batch.clear();
        reader.retire(&table.trim());
    }
    (messages, bad_lines)
}

/// The full grammar and the path for known series must agree, however the stream is cut.
pub(crate) fn line_protocol(input: &[u8]) -> bool {
    let Some((&choice, text)) = input.split_first() else { return false };
    let precision = PRECISIONS[usize::from(choice % 4)];
    let piece = usize::from(choice / 4) + 1;
    let reader = || LineReader::new(ReadOptions { precision, meta_prefix: Some(META_PREFIX.into()) });
    let mut knowing = reader();
    let mut table = SeriesTable::default();
    let first = read(text, usize::MAX, &mut knowing, &mut table);
    assert_eq!(read(text, usize::MAX, &mut knowing, &mut table), first, "with known series");
    assert_eq!(read(text, piece, &mut reader(), &mut SeriesTable::new(usize::from(choice % 5))), first, "in pieces");
    assert_readable(&first.0);
    !first.0.is_empty()
}
