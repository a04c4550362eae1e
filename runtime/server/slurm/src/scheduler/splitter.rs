//! Cuts Slurm's JSON into records while it arrives.
//!
//! The answer for 10,000 jobs has hundreds of megabytes, and a job's name may hold bytes that aren't
//! UTF-8. Parsed as one document, the first would cost memory and the second every other job.

/// Of one record, without its white space. A job on 10,000 nodes of 128 cores fits.
const MAX_RECORD_BYTES: usize = 64 << 20;
const MAX_KEY_BYTES: usize = 32;

/// A job may have a million of them, and none is of use here.
const STEPS: &[u8] = b"\"steps\":[";

/// The depth inside the document, inside one of its lists, and inside a job's steps.
const DOCUMENT: usize = 1;
const LIST: usize = 2;
const IN_STEPS: usize = 4;

/// Finds the objects in the lists of `{"KEY": [{…}, …], …}`. Text around the document is passed over.
#[derive(Default)]
pub(crate) struct Splitter {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    is_in_list: bool,
    is_in_steps: bool,
    key: Vec<u8>,
    record: Vec<u8>,
    /// The keys of the lists that have been read to their end.
    lists: Vec<Vec<u8>>,
}

impl Splitter {
    /// Calls `take` with the list's key and the text of each record that ends in `piece`.
    pub(crate) fn feed(&mut self, piece: &[u8], mut take: impl FnMut(&[u8], &str)) {
        for &byte in piece {
            if self.is_in_string {
                self.is_in_string = self.is_escaped || byte != b'"';
                self.is_escaped = !self.is_escaped && byte == b'\\';
                if self.depth == DOCUMENT && self.is_in_string && self.key.len() < MAX_KEY_BYTES {
                    self.key.push(byte);
                }
                // JSON forbids raw control characters.
                self.keep(byte.max(b' '));
            } else if byte > b' ' && (self.depth > 0 || byte == b'{') {
                self.structure(byte, &mut take);
            }
        }
    }

    fn structure(&mut self, byte: u8, take: &mut impl FnMut(&[u8], &str)) {
        match byte {
            b'{' | b'[' => {
                self.is_in_list = if self.depth == DOCUMENT { byte == b'[' } else { self.is_in_list };
                self.depth += 1;
                self.keep(byte);
                self.is_in_steps |= self.depth == IN_STEPS && self.record.ends_with(STEPS);
            }
            b'}' | b']' => {
                self.is_in_steps &= self.depth > IN_STEPS;
                self.keep(byte);
                self.depth -= 1;
                if self.is_in_list && self.depth == LIST {
                    take(&self.key, &String::from_utf8_lossy(&self.record));
                    self.record.clear();
                } else if self.depth == DOCUMENT && std::mem::take(&mut self.is_in_list) && self.lists.len() < 100 {
                    self.lists.push(self.key.clone());
                }
            }
            _ => {
                self.is_in_string = byte == b'"';
                if self.is_in_string && self.depth == DOCUMENT {
                    self.key.clear();
                }
                self.keep(byte);
            }
        }
    }

    fn keep(&mut self, byte: u8) {
        if self.is_in_list && self.depth > LIST && !self.is_in_steps && self.record.len() < MAX_RECORD_BYTES {
            self.record.push(byte);
        }
    }

    /// Whether the document has ended, and had such a list.
    pub(super) fn has_read(&self, key: &str) -> bool {
        self.depth == 0 && self.lists.iter().any(|list| list == key.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::Splitter;

    #[test]
    fn records_are_the_same_wherever_the_pieces_end() {
        let text =
            b"CLUSTER: a]\n{\"meta\": {\"jobs\": [{}]}, \"jobs\": [ {\"a b\": \"}\\\"\\\\\", \"n\": \"\xff\t\"}, 1,
            {\"steps\": [{\"x\": [\"]\"]}], \"id\": [2]} ], \"errors\": [{}]}\n";
        for size in 1..=text.len() {
            let mut splitter = Splitter::default();
            let mut found = Vec::new();
            for piece in text.chunks(size) {
                splitter.feed(piece, |key, record| found.push(format!("{} {record}", key.escape_ascii())));
            }
            let first = "jobs {\"a b\":\"}\\\"\\\\\",\"n\":\"\u{fffd} \"}";
            assert_eq!(found, [first, r#"jobs {"steps":[],"id":[2]}"#, "errors {}"]);
            assert!(splitter.has_read("jobs") && !splitter.has_read("meta"));
        }
    }

    #[test]
    fn half_a_document_is_no_answer() {
        for text in ["", "error", "{}", r#"{"jobs": [{}"#, r#"{"jobs": [], "errors": ["#, "}]]"] {
            let mut splitter = Splitter::default();
            splitter.feed(text.as_bytes(), |_, _| {});
            assert!(!splitter.has_read("jobs"), "{text}");
        }
    }
}
