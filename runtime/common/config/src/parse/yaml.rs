//! Parses YAML files into the same nodes that JSON files become.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use saphyr_parser::{Event, Parser, ScalarStyle, Span, StrInput};

use super::{key_path_of, without_repeated_keys};
use crate::error::ConfigError;
use crate::node::{ConfigNode, ConfigValue, SourceSpan};
use crate::source::SourceFile;

const MAX_DEPTH: usize = 100;

/// The largest YAML file. The parser may hold a hundred bytes for each byte of the file.
const MAX_BYTES: usize = 1 << 20;

/// The largest size of a file with its aliases expanded. A few aliases can stand for billions of values.
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// The size that every value counts in addition to its text, so that empty values count too.
const BYTES_PER_VALUE: usize = 8;

/// The parser's id for a value without an anchor.
const NO_ANCHOR: usize = 0;

/// A YAML value with an anchor (`&name`), kept so that later aliases (`*name`) can copy it.
struct YamlAnchor {
    node: ConfigNode,
    /// The size that each alias of this value counts towards [`MAX_EXPANDED_BYTES`].
    expanded_bytes: usize,
}

/// A reader that builds nodes from the events of the YAML parser.
struct YamlReader<'a> {
    file: &'a Arc<SourceFile>,
    parser: Parser<'a, StrInput<'a>>,
    /// The byte offset of each character, because the parser gives places in characters.
    byte_offsets: Vec<u32>,
    /// The anchors so far, by the parser's id.
    anchors: HashMap<usize, YamlAnchor>,
    /// The size of all values so far, with their aliases expanded.
    expanded_bytes: usize,
}

/// Returns the root node of a YAML file, which must hold one document.
pub(super) fn parse(file: &Arc<SourceFile>) -> Result<ConfigNode, ConfigError> {
    if file.text.len() > MAX_BYTES {
        return Err(file.error_at(0, "", "a YAML file may have 1 MiB"));
    }
    let mut reader = YamlReader {
        file,
        parser: Parser::new_from_str(&file.text),
        byte_offsets: file.text.char_indices().map(|(offset, _)| offset as u32).collect(),
        anchors: HashMap::new(),
        expanded_bytes: 0,
    };

    let mut document = None;
    loop {
        let node = match reader.next_event()? {
            (Event::StreamEnd, _) => return document.ok_or_else(|| file.error_at(0, "", "the file is empty")),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => continue,
            // The root has an empty key path, no key and the depth 0.
            event => reader.read_node(event, String::new(), None, 0)?,
        };
        if document.is_none() {
            document = Some(node);
        } else if !matches!(node.value(), ConfigValue::Null) {
            return Err(node.error("a file holds one YAML document, and this is a second"));
        }
    }
}

impl<'a> YamlReader<'a> {
    fn byte_offset(&self, character_index: usize) -> usize {
        match self.byte_offsets.get(character_index) {
            Some(&offset) => offset as usize,
            None => self.file.text.len(),
        }
    }

    /// Returns the parser's next event with its bytes in the file.
    fn next_event(&mut self) -> Result<(Event<'a>, Range<usize>), ConfigError> {
        match self.parser.next().unwrap_or(Ok((Event::StreamEnd, Span::default()))) {
            Ok((event, span)) => {
                let start = self.byte_offset(span.start.index());
                let end = self.byte_offset(span.end.index()).max(start);
                Ok((event, start..end))
            }
            Err(error) => {
                let offset = self.byte_offset(error.marker().index());
                Err(self.file.error_at(offset, "", format!("not valid YAML: {}", error.info())))
            }
        }
    }

    /// Reads the value that `event` begins. `key` is the bytes of the value's key, if there is one.
    fn read_node(
        &mut self,
        (event, bytes): (Event<'a>, Range<usize>),
        key_path: String,
        key: Option<Range<usize>>,
        depth: usize,
    ) -> Result<ConfigNode, ConfigError> {
        if depth > MAX_DEPTH || self.expanded_bytes > MAX_EXPANDED_BYTES {
            let reason = "the file is nested too deeply, or its aliases make it too large";
            return Err(self.file.error_at(bytes.start, "", reason));
        }
        let expanded_before = self.expanded_bytes;
        self.expanded_bytes += BYTES_PER_VALUE + bytes.len();

        let (value, anchor_id) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor_id, None) => (unquoted_value(&text), anchor_id),
            Event::Scalar(text, _, anchor_id, _) => (ConfigValue::Text(text.into_owned()), anchor_id),
            Event::SequenceStart(anchor_id, _) => (ConfigValue::List(self.read_items(&key_path, depth)?), anchor_id),
            Event::MappingStart(anchor_id, _) => (ConfigValue::Object(self.read_entries(&key_path, depth)?), anchor_id),
            Event::Alias(anchor_id) if let Some(anchor) = self.anchors.get(&anchor_id) => {
                self.expanded_bytes += anchor.expanded_bytes;
                (anchor.node.value().clone(), NO_ANCHOR)
            }
            _ => return Err(self.file.error_at(bytes.start, &key_path, "expected a value")),
        };

        let node = ConfigNode::new(value, SourceSpan { file: self.file.clone(), key_path, key, value: bytes });
        if anchor_id != NO_ANCHOR {
            let expanded_bytes = self.expanded_bytes - expanded_before;
            self.anchors.insert(anchor_id, YamlAnchor { node: node.clone(), expanded_bytes });
        }
        Ok(node)
    }

    fn read_items(&mut self, key_path: &str, depth: usize) -> Result<Vec<ConfigNode>, ConfigError> {
        let mut items = Vec::new();
        loop {
            match self.next_event()? {
                (Event::SequenceEnd, _) => return Ok(items),
                event => {
                    let item_path = format!("{key_path:.300}[{}]", items.len());
                    items.push(self.read_node(event, item_path, None, depth + 1)?);
                }
            }
        }
    }

    /// Reads a mapping. The key `<<` merges other mappings in, whose entries yield to the mapping's own.
    fn read_entries(&mut self, key_path: &str, depth: usize) -> Result<Vec<(String, ConfigNode)>, ConfigError> {
        let mut own = Vec::new();
        let mut merged = Vec::new();
        loop {
            let (key, key_bytes) = match self.next_event()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), bytes) => (key.into_owned(), bytes),
                (_, bytes) => return Err(self.file.error_at(bytes.start, key_path, "expected a key")),
            };
            let event = self.next_event()?;
            let node = self.read_node(event, key_path_of(key_path, &key), Some(key_bytes), depth + 1)?;
            if key == "<<" {
                for mapping in node.one_or_many() {
                    merged.extend_from_slice(mapping.entries()?);
                }
            } else {
                own.push((key, node));
            }
        }

        let mut entries = without_repeated_keys(own);
        let mut keys: HashSet<_> = entries.iter().map(|(key, _)| key.clone()).collect();
        for (key, node) in merged {
            if keys.insert(key.clone()) {
                entries.push((key, node));
            }
        }
        Ok(entries)
    }
}

/// Returns what a scalar without quotes means in YAML 1.1, for which sites have written their files.
fn unquoted_value(text: &str) -> ConfigValue {
    match text.to_lowercase().as_str() {
        "" | "~" | "null" => ConfigValue::Null,
        "true" | "yes" | "on" => ConfigValue::Bool(true),
        "false" | "no" | "off" => ConfigValue::Bool(false),
        other => match as_json_number(other) {
            Some(number) => ConfigValue::Number(number),
            None => ConfigValue::Text(text.to_owned()),
        },
    }
}

/// Rewrites a YAML number, which may have underscores between its digits, as JSON. Other text gives `None`.
fn as_json_number(text: &str) -> Option<String> {
    if text.starts_with('_') {
        return None;
    }
    let digits = text.replace('_', "");
    if let Ok(integer) = digits.parse::<i128>() {
        return Some(integer.to_string());
    }
    Some(serde_json::Number::from_f64(digits.parse().ok()?)?.to_string())
}
