//! The identity of a series: everything in a message but its time and its values.
//!
//! A series is stored as one string, its *packed* form. The name comes first. Then come the tags, the meta entries and
//! the fields, each section sorted by key. An entry is the divider of its section, the key, [`VALUE_DIVIDER`] and the
//! value. A field's value is a letter that stands for its type. Equal series have equal packed forms, so comparing or
//! hashing a series is one operation on a string.

mod builder;

use std::fmt;
use std::sync::{Arc, LazyLock};

use memchr::memmem::Finder;

pub use self::builder::{InvalidSeries, SeriesBuilder};
use crate::{MessageKind, ValueType};

/// The key of the tag that holds a series' host name. A series whose host is in a tag with another key is handled
/// just as correctly, but shares its text with no other.
pub const HOST_TAG: &str = "hostname";

/// The key of the meta entry that addresses a message. Its value is the names of the sinks that get the message,
/// separated by commas. No other sink gets it.
pub const NOTIFY_META_KEY: &str = "ccrt.notify";

/// The most tags that a series may have. The same limit holds for meta entries and for fields.
pub const MAX_ENTRIES: usize = 1024;

// Valid text has no control characters, so these bytes can divide the parts of the packed form. The sections are
// sorted by their dividers, and every byte up to `VALUE_DIVIDER` counts as a divider.
const TAG_DIVIDER: u8 = 1;
const META_DIVIDER: u8 = 2;
const FIELD_DIVIDER: u8 = 3;
const VALUE_DIVIDER: u8 = 4;

/// The tag [`HOST_TAG`] in a packed form, up to its value.
const PACKED_HOST_KEY: &str = "\u{1}hostname\u{4}";

/// The identity of a time series: the name, tags, meta, field names and field types that its messages share.
///
/// A [`SeriesBuilder`] validates every series, so a series can always be written as line protocol and read back.
/// A series is one shared allocation, and is cheap to clone.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Series {
    packed: Arc<str>,
}

impl Series {
    /// Returns the name, which line protocol calls the measurement.
    pub fn name(&self) -> &str {
        let (name, _) = split_at_divider(&self.packed);
        name
    }

    /// Returns the key and the value of each tag, sorted by key.
    pub fn tags(&self) -> impl Iterator<Item = (&str, &str)> {
        self.section(TAG_DIVIDER)
    }

    /// Returns the key and the value of each meta entry, sorted by key.
    pub fn meta(&self) -> impl Iterator<Item = (&str, &str)> {
        self.section(META_DIVIDER)
    }

    /// Returns the key and the type of each field, sorted by key. A series has at least one field.
    pub fn fields(&self) -> impl Iterator<Item = (&str, ValueType)> {
        self.section(FIELD_DIVIDER).map(|(key, code)| (key, type_of_code(code)))
    }

    /// Returns the value of the tag `key`, or `None` if the series has no such tag.
    pub fn tag(&self, key: &str) -> Option<&str> {
        let (_, value) = self.tags().find(|&(other, _)| other == key)?;
        Some(value)
    }

    /// Returns the value of the meta entry `key`, or `None` if the series has no such entry.
    pub fn meta_value(&self, key: &str) -> Option<&str> {
        let (_, value) = self.meta().find(|&(other, _)| other == key)?;
        Some(value)
    }

    /// Returns the type of a numeric series' only field, or `None` if the series has text or several fields.
    pub fn number_type(&self) -> Option<ValueType> {
        let mut fields = self.fields();
        match (fields.next(), fields.next()) {
            (Some((_, only)), None) if only != ValueType::Text => Some(only),
            _ => None,
        }
    }

    /// Returns the kind of the series' messages, which follows from the field names.
    pub fn kind(&self) -> MessageKind {
        MessageKind::from_fields(|wanted| self.fields().any(|(key, _)| key == wanted))
    }

    /// Returns the number of bytes that the series' text takes in memory.
    pub fn size(&self) -> usize {
        self.packed.len()
    }

    /// Returns the series with only those tags and meta entries whose keys the two functions accept.
    pub fn with_only_labels(&self, keeps_tag: impl Fn(&str) -> bool, keeps_meta: impl Fn(&str) -> bool) -> Self {
        let (name, mut rest) = split_at_divider(&self.packed);
        let mut packed = String::with_capacity(self.packed.len());
        packed.push_str(name);
        while let Some(section @ (TAG_DIVIDER | META_DIVIDER)) = rest.bytes().next() {
            let (key, after_key) = split_at_divider(&rest[1..]);
            let (_, after_value) = split_at_divider(&after_key[1..]);
            let is_kept = if section == TAG_DIVIDER { keeps_tag(key) } else { keeps_meta(key) };
            if is_kept {
                packed.push_str(&rest[..rest.len() - after_value.len()]);
            }
            rest = after_value;
        }
        // Only the fields remain.
        packed.push_str(rest);
        Self::from_packed(&packed)
    }

    /// Returns this series, which must lack the tag [`HOST_TAG`], with that tag. `host` must be valid text.
    pub(crate) fn with_host(&self, host: &str) -> Self {
        let mut position = self.name().len();
        for (key, value) in self.tags().take_while(|&(key, _)| key < HOST_TAG) {
            // The key and the value each have a divider before them.
            position += 1 + key.len() + 1 + value.len();
        }
        let (before, after) = self.packed.split_at(position);
        Self::from_packed(&[before, PACKED_HOST_KEY, host, after].concat())
    }

    /// Returns the number of bytes that the tag [`HOST_TAG`] with this value adds to the [size](Self::size).
    pub(crate) fn host_tag_size(host: &str) -> usize {
        PACKED_HOST_KEY.len() + host.len()
    }

    /// Returns the packed form, which the module's documentation describes.
    pub(crate) fn packed(&self) -> &str {
        &self.packed
    }

    /// Copies a packed form that [`SeriesBuilder::pack`] has validated.
    pub(crate) fn from_packed(packed: &str) -> Self {
        Self { packed: packed.into() }
    }

    /// Returns the key and the value of each entry that starts with `divider`.
    fn section(&self, divider: u8) -> impl Iterator<Item = (&str, &str)> {
        let start = memchr::memchr(divider, self.packed.as_bytes()).unwrap_or(self.packed.len());
        let mut rest = &self.packed[start..];
        std::iter::from_fn(move || {
            let entry = rest.strip_prefix(char::from(divider))?;
            let (key, after_key) = split_at_divider(entry);
            let (value, after_value) = split_at_divider(after_key.get(1..)?);
            rest = after_value;
            Some((key, value))
        })
    }
}

impl fmt::Debug for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} {:?}", self.fields().collect::<Vec<_>>())
    }
}

/// Writes the name and the tags without escaping them, for messages to the operator.
impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        for (key, value) in self.tags() {
            write!(f, ",{key}={value}")?;
        }
        Ok(())
    }
}

/// Splits a packed form into the part before its tag [`HOST_TAG`], that tag's value, and the part after it. Returns
/// `None` if the series has no such tag.
pub(crate) fn split_at_host(packed: &str) -> Option<(&str, &str, &str)> {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(PACKED_HOST_KEY));
    let (before, rest) = packed.split_at(FINDER.find(packed.as_bytes())?);
    let (host, after) = split_at_divider(&rest[PACKED_HOST_KEY.len()..]);
    Some((before, host, after))
}

/// Splits `text` before its first divider. The second part is empty if `text` has no divider.
fn split_at_divider(text: &str) -> (&str, &str) {
    let end = text.bytes().position(|byte| byte <= VALUE_DIVIDER).unwrap_or(text.len());
    text.split_at(end)
}

/// Returns the letter that stands for a field's type in the packed form.
fn code_of_type(value_type: ValueType) -> &'static str {
    match value_type {
        ValueType::Float => "f",
        ValueType::Int => "i",
        ValueType::Uint => "u",
        ValueType::Bool => "b",
        ValueType::Text => "t",
    }
}

/// Returns the type that a letter from [`code_of_type`] stands for.
fn type_of_code(code: &str) -> ValueType {
    match code {
        "f" => ValueType::Float,
        "i" => ValueType::Int,
        "u" => ValueType::Uint,
        "b" => ValueType::Bool,
        _ => ValueType::Text,
    }
}
