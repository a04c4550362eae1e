//! Reads serde structs from configuration nodes, so that every error keeps its place in the file.
//!
//! The rules are those of Go's JSON decoder, for which sites have written their files: the case of
//! a key doesn't matter, and `null` counts as absent. An unknown key gives a warning that names the
//! nearest known one.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::forward_to_deserialize_any;

use super::{ConfigNode, ConfigValue, FromNode, ObjectReader};
use crate::error::ConfigError;
use crate::suggestions::choose;

/// A field whose serde name starts with this is read from the enclosing object, not from a key.
///
/// That replaces `#[serde(flatten)]`, which copies values into a buffer and so loses their places.
const GROUP_PREFIX: char = '$';

/// The name of the newtype struct by which a type asks for the current [`ConfigNode`].
const NODE_REQUEST: &str = "$ccrt::ConfigNode";

/// The name of the newtype struct by which a type asks for the entries that no field has read.
const OTHER_KEYS_REQUEST: &str = "$ccrt::OtherKeys";

thread_local! {
    // Serde's visitors exchange only plain data, so a node and a located error pass beside them.
    // Each is set and taken within one call of `hand_over`.
    static HANDED_NODE: Cell<Option<ConfigNode>> = const { Cell::new(None) };
    static HANDED_ERROR: Cell<Option<ConfigError>> = const { Cell::new(None) };
}

/// The error type of this file's deserializers, which may not know its place in the configuration file yet.
#[derive(Debug, thiserror::Error)]
enum DeserializeError {
    /// The error has its place in the file.
    #[error("{0}")]
    Located(#[from] ConfigError),
    /// Serde has raised the error, and the caller has yet to add the place.
    #[error("{0}")]
    Unlocated(String),
}

impl DeserializeError {
    /// Attributes the error to `node`, unless the error has a place already.
    fn locate(self, node: &ConfigNode) -> ConfigError {
        match self {
            Self::Located(error) => error,
            Self::Unlocated(message) => node.error(message),
        }
    }
}

impl de::Error for DeserializeError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::Unlocated(message.to_string())
    }

    fn missing_field(key: &'static str) -> Self {
        Self::Unlocated(format!("the key \"{key}\" is missing"))
    }
}

impl ConfigNode {
    /// Reads the value as a `T`, and warns about the keys that `T` doesn't know.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        read_value(PhantomData, self)
    }
}

impl ObjectReader<'_> {
    /// Reads the keys that are fields of the struct `T`, and leaves the others for later calls.
    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T, ConfigError> {
        let object = self.node();
        T::deserialize(GroupDeserializer { object: self }).map_err(|error| error.locate(object))
    }
}

/// Implements `Deserialize` through [`FromNode`], for a type that needs its node to read itself.
///
/// This works only below [`ConfigNode::deserialize`] and [`ObjectReader::read`].
pub fn deserialize_from_node<'de, T: FromNode, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    deserializer.deserialize_newtype_struct(NODE_REQUEST, FromNodeVisitor(PhantomData))
}

/// Returns an object with the entries of the enclosing object that no earlier field has read.
pub(crate) fn deserialize_other_keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ConfigNode, D::Error> {
    deserializer.deserialize_newtype_struct(OTHER_KEYS_REQUEST, FromNodeVisitor(PhantomData))
}

fn read_value<'de, S: DeserializeSeed<'de>>(seed: S, node: &ConfigNode) -> Result<S::Value, ConfigError> {
    seed.deserialize(NodeDeserializer { node }).map_err(|error| error.locate(node))
}

/// Passes `node` to a [`FromNodeVisitor`], and returns its value or its located error.
fn hand_over<'de, V: Visitor<'de>>(node: ConfigNode, visitor: V) -> Result<V::Value, DeserializeError> {
    HANDED_NODE.set(Some(node));
    let result = visitor.visit_unit();
    match HANDED_ERROR.take() {
        Some(error) => Err(error.into()),
        None => result,
    }
}

/// A serde visitor that makes a `T` from the node that [`hand_over`] passes.
struct FromNodeVisitor<T>(PhantomData<T>);

impl<T: FromNode> Visitor<'_> for FromNodeVisitor<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value of a configuration file")
    }

    fn visit_unit<E: de::Error>(self) -> Result<T, E> {
        let Some(node) = HANDED_NODE.take() else {
            return Err(E::custom("this value can be read only from a configuration file"));
        };
        match T::from_node(&node) {
            Ok(value) => Ok(value),
            Err(error) => {
                let serde_error = E::custom(&error);
                HANDED_ERROR.set(Some(error));
                Err(serde_error)
            }
        }
    }
}

/// A serde deserializer for the value of one node.
struct NodeDeserializer<'a> {
    node: &'a ConfigNode,
}

impl NodeDeserializer<'_> {
    /// Parses a JSON number. `expected` completes the error's "expected ...".
    fn number<T: std::str::FromStr>(&self, expected: &str) -> Result<T, ConfigError> {
        if let ConfigValue::Number(digits) = self.node.value()
            && let Ok(number) = digits.parse()
        {
            return Ok(number);
        }
        Err(self.node.expected(expected))
    }
}

/// Defines methods of `Deserializer` that do the same as the method `$target`.
macro_rules! forward_to {
    ($target:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for NodeDeserializer<'_> {
    type Error = DeserializeError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        match self.node.value() {
            ConfigValue::Null => visitor.visit_unit(),
            ConfigValue::Bool(value) => visitor.visit_bool(*value),
            ConfigValue::Number(digits) => {
                if let Ok(number) = digits.parse() {
                    visitor.visit_u64(number)
                } else if let Ok(number) = digits.parse() {
                    visitor.visit_i64(number)
                } else {
                    self.deserialize_f64(visitor)
                }
            }
            ConfigValue::Text(text) => visitor.visit_str(text),
            ConfigValue::List(_) => self.deserialize_seq(visitor),
            ConfigValue::Object(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_bool(self.node.get()?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_u64(self.node.get::<usize>()? as u64)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_i64(self.number("a whole number")?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_f64(self.number("a number")?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_string(self.node.get()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        match self.node.value() {
            ConfigValue::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        if name == NODE_REQUEST {
            return hand_over(self.node.clone(), visitor);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        match self.node.value() {
            ConfigValue::List(items) => visitor.visit_seq(ListAccess { items: items.iter() }),
            _ => Err(self.node.expected("a list").into()),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        visitor.visit_map(EntryAccess { entries: self.node.entries()?.iter(), value: None })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        let mut object = self.node.object_reader()?;
        let value = GroupDeserializer { object: &mut object }.deserialize_struct(name, fields, visitor)?;
        object.finish();
        Ok(value)
    }

    /// Reads a variant without data from its name. An error calls the choice by the enum's serde name.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        let choices: Vec<_> = variants.iter().map(|variant| (variant, variant)).collect();
        let variant = choose(name, &self.node.get::<String>()?, &choices).map_err(DeserializeError::Unlocated)?;
        visitor.visit_enum(StrDeserializer::new(variant))
    }

    forward_to!(deserialize_u64: deserialize_u8 deserialize_u16 deserialize_u32);
    forward_to!(deserialize_i64: deserialize_i8 deserialize_i16 deserialize_i32);
    forward_to!(deserialize_f64: deserialize_f32);
    forward_to!(deserialize_string: deserialize_str deserialize_char);
    forward_to_deserialize_any!(bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any);
}

/// A serde deserializer that reads one struct from an object, and leaves the object's other keys for further structs.
/// The keys of one such struct are a *group*.
struct GroupDeserializer<'r, 'a> {
    object: &'r mut ObjectReader<'a>,
}

impl<'de> Deserializer<'de> for GroupDeserializer<'_, '_> {
    type Error = DeserializeError;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("only a struct can be read from a group of keys"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        visitor.visit_map(FieldAccess { object: self.object, fields: fields.iter(), value: None })
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        match name {
            NODE_REQUEST => hand_over(self.object.node().clone(), visitor),
            OTHER_KEYS_REQUEST => hand_over(self.object.take_other_keys(), visitor),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct seq tuple
        tuple_struct map enum identifier ignored_any
    }
}

/// An iterator for serde over those fields of a struct that the object has, in the order of their declaration.
struct FieldAccess<'r, 'a> {
    object: &'r mut ObjectReader<'a>,
    fields: std::slice::Iter<'static, &'static str>,
    /// The value of the field that was returned last. `None` means that the field is a group of keys.
    value: Option<&'a ConfigNode>,
}

impl<'de> MapAccess<'de> for FieldAccess<'_, '_> {
    type Error = DeserializeError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Self::Error> {
        for field in self.fields.by_ref() {
            if !field.starts_with(GROUP_PREFIX) {
                let Some(value) = self.object.child(field) else { continue };
                self.value = Some(value);
            }
            return seed.deserialize(StrDeserializer::new(field)).map(Some);
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Self::Error> {
        match self.value.take() {
            Some(node) => Ok(read_value(seed, node)?),
            None => seed.deserialize(GroupDeserializer { object: self.object }),
        }
    }
}

/// An iterator for serde over the entries of an object whose keys the user chooses.
struct EntryAccess<'a> {
    entries: std::slice::Iter<'a, (String, ConfigNode)>,
    /// The value of the key that was returned last. `None` means that no value is waiting to be read.
    value: Option<&'a ConfigNode>,
}

impl<'de> MapAccess<'de> for EntryAccess<'_> {
    type Error = DeserializeError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Self::Error> {
        let Some((key, value)) = self.entries.next() else { return Ok(None) };
        self.value = Some(value);
        match seed.deserialize(StrDeserializer::<DeserializeError>::new(key)) {
            Ok(key) => Ok(Some(key)),
            Err(error) => Err(value.key_error(error).into()),
        }
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Self::Error> {
        match self.value.take() {
            Some(node) => Ok(read_value(seed, node)?),
            None => Err(de::Error::custom("a value was asked for before its key")),
        }
    }
}

/// An iterator for serde over the items of a list.
struct ListAccess<'a> {
    items: std::slice::Iter<'a, ConfigNode>,
}

impl<'de> SeqAccess<'de> for ListAccess<'_> {
    type Error = DeserializeError;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Self::Error> {
        match self.items.next() {
            Some(item) => Ok(Some(read_value(seed, item)?)),
            None => Ok(None),
        }
    }
}
