//! Cuts Slurm's JSON output into records while it arrives.
//!
//! The output isn't parsed as one document, for two reasons. For 10,000 jobs it has hundreds of megabytes,
//! which would all be in memory at once. And one job's name may hold bytes that aren't UTF-8, which would
//! make every other job unreadable too.

/// The size at which a record is cut off, not counting white space. A job on 10,000 nodes of 128 cores fits.
const MAX_RECORD_BYTES: usize = 64 << 20;
/// The length at which a top-level key is cut off.
const MAX_KEY_BYTES: usize = 32;
/// The most keys that `completed_lists` holds.
const MAX_REMEMBERED_LISTS: usize = 100;

/// The text that opens the list of a job's steps. A job may have a million steps and the adapter needs
/// none, so that list is emptied.
const STEPS_OPENING: &[u8] = b"\"steps\":[";

/// The nesting depth directly inside the document's outer braces.
const DOCUMENT_DEPTH: usize = 1;
/// The nesting depth directly inside a top-level list, between its records.
const LIST_DEPTH: usize = 2;
/// The nesting depth directly inside a record's list of steps.
const STEPS_DEPTH: usize = 4;

/// A streaming scanner that finds the records in the top-level lists of `{"KEY": [{…}, …], …}`.
/// It ignores text before and after the document.
#[derive(Default)]
pub(crate) struct JsonRecordSplitter {
    /// The number of braces and brackets that are open.
    depth: usize,
    is_in_string: bool,
    /// True if the previous byte was a backslash that escapes the next one.
    is_escaped: bool,
    /// True while the current top-level value is a list.
    is_in_list: bool,
    /// True inside a job's list of steps, whose bytes are dropped.
    is_in_steps: bool,
    /// The latest string at the top level. Inside a list, that is the list's key.
    key: Vec<u8>,
    /// The bytes of the current record so far, without white space.
    record: Vec<u8>,
    /// The keys of the top-level lists that have been read to their end.
    completed_lists: Vec<Vec<u8>>,
}

impl JsonRecordSplitter {
    /// Scans the next piece of output. For each record that ends in `piece`, calls `on_record` with the key
    /// of the record's list and the record's text.
    pub(crate) fn feed(&mut self, piece: &[u8], mut on_record: impl FnMut(&[u8], &str)) {
        for &byte in piece {
            if self.is_in_string {
                self.scan_string_byte(byte);
                continue;
            }

            let is_white_space = byte <= b' ';
            let is_outside_document = self.depth == 0 && byte != b'{';
            if is_white_space || is_outside_document {
                continue;
            }
            match byte {
                b'{' | b'[' => self.open_container(byte),
                b'}' | b']' => self.close_container(byte, &mut on_record),
                b'"' => self.open_string(),
                _ => self.append_to_record(byte),
            }
        }
    }

    /// Returns whether the document has ended, and had a top-level list with this key.
    pub(super) fn has_complete_list(&self, key: &str) -> bool {
        self.depth == 0 && self.completed_lists.iter().any(|list| list == key.as_bytes())
    }

    #[inline]
    fn open_string(&mut self) {
        self.is_in_string = true;
        if self.depth == DOCUMENT_DEPTH {
            self.key.clear();
        }
        self.append_to_record(b'"');
    }

    /// Scans a byte inside a string, which may be the closing quote.
    #[inline]
    fn scan_string_byte(&mut self, byte: u8) {
        self.is_in_string = self.is_escaped || byte != b'"';
        self.is_escaped = !self.is_escaped && byte == b'\\';
        if self.depth == DOCUMENT_DEPTH && self.is_in_string && self.key.len() < MAX_KEY_BYTES {
            self.key.push(byte);
        }
        // JSON forbids raw control characters, so they become spaces.
        self.append_to_record(byte.max(b' '));
    }

    #[inline]
    fn open_container(&mut self, bracket: u8) {
        if self.depth == DOCUMENT_DEPTH {
            self.is_in_list = bracket == b'[';
        }
        self.depth += 1;
        self.append_to_record(bracket);
        if self.depth == STEPS_DEPTH && self.record.ends_with(STEPS_OPENING) {
            self.is_in_steps = true;
        }
    }

    fn close_container(&mut self, bracket: u8, on_record: &mut impl FnMut(&[u8], &str)) {
        if self.depth <= STEPS_DEPTH {
            self.is_in_steps = false;
        }
        self.append_to_record(bracket);
        self.depth -= 1;

        if self.is_in_list && self.depth == LIST_DEPTH {
            on_record(&self.key, &String::from_utf8_lossy(&self.record));
            self.record.clear();
        } else if self.is_in_list && self.depth == DOCUMENT_DEPTH {
            self.is_in_list = false;
            if self.completed_lists.len() < MAX_REMEMBERED_LISTS {
                self.completed_lists.push(self.key.clone());
            }
        }
    }

    /// Appends a byte to the current record. Does nothing between records, or inside a job's steps.
    #[inline]
    fn append_to_record(&mut self, byte: u8) {
        if self.is_in_list && self.depth > LIST_DEPTH && !self.is_in_steps && self.record.len() < MAX_RECORD_BYTES {
            self.record.push(byte);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::JsonRecordSplitter;

    #[test]
    fn records_are_the_same_wherever_the_pieces_end() {
        let text =
            b"CLUSTER: a]\n{\"meta\": {\"jobs\": [{}]}, \"jobs\": [ {\"a b\": \"}\\\"\\\\\", \"n\": \"\xff\t\"}, 1,
            {\"steps\": [{\"x\": [\"]\"]}], \"id\": [2]} ], \"errors\": [{}]}\n";
        for size in 1..=text.len() {
            let mut splitter = JsonRecordSplitter::default();
            let mut found = Vec::new();
            for piece in text.chunks(size) {
                splitter.feed(piece, |key, record| found.push(format!("{} {record}", key.escape_ascii())));
            }
            let first = "jobs {\"a b\":\"}\\\"\\\\\",\"n\":\"\u{fffd} \"}";
            assert_eq!(found, [first, r#"jobs {"steps":[],"id":[2]}"#, "errors {}"]);
            assert!(splitter.has_complete_list("jobs") && !splitter.has_complete_list("meta"));
        }
    }

    #[test]
    fn half_a_document_is_no_answer() {
        for text in ["", "error", "{}", r#"{"jobs": [{}"#, r#"{"jobs": [], "errors": ["#, "}]]"] {
            let mut splitter = JsonRecordSplitter::default();
            splitter.feed(text.as_bytes(), |_, _| {});
            assert!(!splitter.has_complete_list("jobs"), "{text}");
        }
    }
}
