//! Building blocks for the JSON Schemas that `runtime schema` prints.
//!
//! Most of a schema is derived from the structs that read the file. These functions join those
//! schemas where a registry or a file's layout decides which struct applies.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

use crate::node::SCHEMA_KEY;

/// A function that returns the JSON Schema of one part of a configuration file. A registry, such as the list of sink
/// types, keeps one for each of its entries.
pub type SchemaFn = fn(&mut SchemaGenerator) -> Schema;

/// Returns the schema of `T`. `of::<T>` is a [`SchemaFn`], for use in a registry.
pub fn of<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    generator.subschema_for::<T>()
}

/// Returns the schema of an object that several structs read, each some of its keys.
pub fn all_of(groups: impl IntoIterator<Item = Schema>) -> Schema {
    json_schema!({"allOf": Vec::from_iter(groups)})
}

/// Returns the schema of an object with these optional keys.
pub fn object_with<'a>(keys: impl IntoIterator<Item = (&'a str, Schema)>) -> Schema {
    let properties: Map<_, _> = keys.into_iter().map(|(key, schema)| (key.to_owned(), schema.to_value())).collect();
    json_schema!({"type": "object", "properties": properties})
}

/// Returns the schema of an object whose keys the user chooses.
pub fn map_of(value: Schema) -> Schema {
    json_schema!({
        "type": ["object", "null"],
        "properties": {SCHEMA_KEY: {"type": "string"}},
        "additionalProperties": value,
    })
}

/// Returns the schema of a list that may be written without brackets if it has one item.
pub fn one_or_many(item: Schema) -> Schema {
    json_schema!({"anyOf": [item.clone(), {"type": "array", "items": item}]})
}

/// Returns the schema of a section that stands inline or in a file whose name is given instead.
pub fn inline_or_file(section: Schema) -> Schema {
    json_schema!({"anyOf": [section, {"type": "string", "description": "The file that holds this section."}]})
}

/// Returns the schema of an object in which the value of `key`, such as `type`, decides the other keys.
pub fn tagged_by<'a>(key: &str, variants: impl IntoIterator<Item = (&'a str, Schema)>) -> Schema {
    let mut names = Vec::new();
    let mut conditions = Vec::new();
    for (name, schema) in variants {
        names.push(name);
        conditions.push(json!({"if": {"properties": {key: {"const": name}}, "required": [key]}, "then": schema}));
    }
    json_schema!({"type": "object", "properties": {key: {"enum": names}}, "required": [key], "allOf": conditions})
}

/// Stores `schema` as the definition `name`, and returns a reference to it.
///
/// That keeps a large schema from being repeated, and lets an editor apply it to a file of its own.
pub fn named(generator: &mut SchemaGenerator, name: &str, schema: Schema) -> Schema {
    generator.definitions_mut().insert(name.to_owned(), schema.to_value());
    Schema::new_ref(format!("#/definitions/{name}"))
}

/// Returns the complete schema of one kind of file, with the definitions that `content` refers to.
///
/// The schema is in draft 7, which is the newest that all common editors support.
pub fn document(title: &str, content: impl FnOnce(&mut SchemaGenerator) -> Schema) -> Value {
    let mut generator = SchemaSettings::draft07().into_generator();
    let content = content(&mut generator);
    // The transforms are applied below, to the whole document.
    let apply_transforms = false;
    let mut document = json_schema!({
        "$schema": generator.settings().meta_schema,
        "title": title,
        "allOf": [content],
        "definitions": generator.take_definitions(apply_transforms),
    });
    for transform in generator.transforms_mut() {
        transform.transform(&mut document);
    }
    RecursiveTransform(allow_digits_for_counts).transform(&mut document);
    RecursiveTransform(allow_null_for_optional_objects).transform(&mut document);
    RecursiveTransform(join_description_lines).transform(&mut document);
    document.to_value()
}

/// Lets an object without required keys be `null` too, which the deserializer reads as an empty object.
fn allow_null_for_optional_objects(schema: &mut Schema) {
    if schema.get("type") == Some(&json!("object")) && schema.get("required").is_none() {
        schema.insert("type".into(), json!(["object", "null"]));
    }
}

/// Removes the line breaks that a description has from its doc comment, and keeps its paragraphs.
fn join_description_lines(schema: &mut Schema) {
    if let Some(Value::String(description)) = schema.get_mut("description") {
        let paragraphs: Vec<_> = description.split("\n\n").map(|paragraph| paragraph.replace('\n', " ")).collect();
        *description = paragraphs.join("\n\n");
    }
}

/// Lets an unsigned integer be a string of digits too, as the deserializer does.
fn allow_digits_for_counts(schema: &mut Schema) {
    let is_unsigned = schema.get("format").and_then(Value::as_str).is_some_and(|format| format.starts_with("uint"));
    if is_unsigned {
        schema.remove("format");
        schema.insert("type".into(), json!(["integer", "string", "null"]));
        schema.insert("pattern".into(), json!("^[0-9]+$"));
    }
}
