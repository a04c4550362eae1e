//! YAML files, as the same nodes that JSON files become.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use saphyr_parser::{Event, Parser, ScalarStyle, Span, StrInput};

use crate::node::key_path_of;
use crate::source::SourceFile;
use crate::{ConfigError, ConfigNode, ConfigValue};

const MAX_DEPTH: usize = 100;

/// The parser may hold a hundred bytes for each of a file's.
const MAX_BYTES: usize = 1 << 20;

/// Counts an alias as all that it stands for, since a few can stand for billions.
const MAX_EXPANDED_BYTES: usize = 16 << 20;

struct YamlReader<'a> {
    source: &'a Arc<SourceFile>,
    parser: Parser<'a, StrInput<'a>>,
    /// The parser counts characters. This has the byte offset of each.
    offsets: Vec<u32>,
    /// Each with its expanded size.
    anchors: HashMap<usize, (ConfigNode, usize)>,
    expanded: usize,
}

pub(crate) fn parse(source: &Arc<SourceFile>) -> Result<ConfigNode, ConfigError> {
    if source.text.len() > MAX_BYTES {
        return Err(source.problem(0, "", "a YAML file may have 1 MiB"));
    }
    let offsets = source.text.char_indices().map(|(offset, _)| offset as u32).collect();
    let mut reader = YamlReader {
        source,
        parser: Parser::new_from_str(&source.text),
        offsets,
        anchors: HashMap::new(),
        expanded: 0,
    };
    let mut document = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return document.ok_or_else(|| source.problem(0, "", "the file is empty")),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            event => match (reader.node(event, String::new(), None, 0)?, &document) {
                (node, _) if matches!(node.json(), ConfigValue::Null) && document.is_some() => {}
                (node, None) => document = Some(node),
                (node, Some(_)) => return Err(node.problem("a file holds one YAML document, and this is a second")),
            },
        }
    }
}

impl<'a> YamlReader<'a> {
    fn offset(&self, characters: usize) -> usize {
        self.offsets.get(characters).map_or(self.source.text.len(), |&offset| offset as usize)
    }

    fn next(&mut self) -> Result<(Event<'a>, Range<usize>), ConfigError> {
        match self.parser.next().unwrap_or(Ok((Event::StreamEnd, Span::default()))) {
            Ok((event, span)) => {
                Ok((event, self.offset(span.start.index())..self.offset(span.end.index().max(span.start.index()))))
            }
            Err(error) => Err(self.source.problem(
                self.offset(error.marker().index()),
                "",
                format!("not valid YAML: {}", error.info()),
            )),
        }
    }

    fn node(
        &mut self,
        (event, range): (Event<'a>, Range<usize>),
        path: String,
        key: Option<Range<usize>>,
        depth: usize,
    ) -> Result<ConfigNode, ConfigError> {
        if depth > MAX_DEPTH || self.expanded > MAX_EXPANDED_BYTES {
            return Err(self.source.problem(
                range.start,
                "",
                "the file is nested too deeply, or its aliases make it too large",
            ));
        }
        let before = self.expanded;
        self.expanded += 8 + range.len();
        let (json, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (plain(&text), anchor),
            Event::Scalar(text, _, anchor, _) => (ConfigValue::Text(text.into_owned()), anchor),
            Event::SequenceStart(anchor, _) => (ConfigValue::List(self.items(&path, depth)?), anchor),
            Event::MappingStart(anchor, _) => (ConfigValue::Object(self.entries(&path, depth)?), anchor),
            Event::Alias(anchor) if let Some((node, size)) = self.anchors.get(&anchor) => {
                self.expanded += size;
                (node.json().clone(), 0)
            }
            _ => return Err(self.source.problem(range.start, &path, "expected a value")),
        };
        let node = ConfigNode::at(json, self.source, path, key, range);
        if anchor > 0 {
            self.anchors.insert(anchor, (node.clone(), self.expanded - before));
        }
        Ok(node)
    }

    fn items(&mut self, path: &str, depth: usize) -> Result<Vec<ConfigNode>, ConfigError> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(items),
                event => items.push(self.node(event, format!("{path:.300}[{}]", items.len()), None, depth + 1)?),
            }
        }
    }

    fn entries(&mut self, path: &str, depth: usize) -> Result<Vec<(String, ConfigNode)>, ConfigError> {
        let mut own = Vec::new();
        let mut inherited = Vec::new();
        loop {
            let (key, range) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), range) => (key.into_owned(), range),
                (_, range) => return Err(self.source.problem(range.start, path, "expected a key")),
            };
            let event = self.next()?;
            let node = self.node(event, key_path_of(path, &key), Some(range), depth + 1)?;
            match (key.as_str(), node.json()) {
                ("<<", ConfigValue::List(parents)) => parents
                    .iter()
                    .try_for_each(|parent| parent.entries().map(|entries| inherited.extend_from_slice(entries)))?,
                ("<<", _) => inherited.extend_from_slice(node.entries()?),
                _ => own.push((key, node)),
            }
        }
        let mut entries = ConfigNode::without_repeated_keys(own);
        let mut keys: std::collections::HashSet<_> = entries.iter().map(|entry| entry.0.clone()).collect();
        entries.extend(inherited.into_iter().filter(|entry| keys.insert(entry.0.clone())));
        Ok(entries)
    }
}

/// As in YAML 1.1, which Solanum reads.
fn plain(text: &str) -> ConfigValue {
    match text.to_lowercase().as_str() {
        "" | "~" | "null" => ConfigValue::Null,
        "true" | "yes" | "on" => ConfigValue::Bool(true),
        "false" | "no" | "off" => ConfigValue::Bool(false),
        digits => {
            let digits = Some(digits.replace('_', "")).filter(|_| !digits.starts_with('_')).unwrap_or_default();
            let float = || digits.parse().ok().and_then(serde_json::Number::from_f64).map(|number| number.to_string());
            let number = digits.parse::<i128>().ok().map(|number| number.to_string()).or_else(float);
            number.map_or_else(|| ConfigValue::Text(text.to_owned()), ConfigValue::Number)
        }
    }
}
