//! Builds the JSON Schema of a configuration object whose optional key `kind` decides its other keys.

use schemars::{Schema, json_schema};

/// Returns the schema for `kinds`, each with its name. The first applies if `kind` is missing or empty.
pub(crate) fn schema_by_kind(kinds: Vec<(&str, Schema)>) -> Schema {
    let default = kinds.first().map(|(_, schema)| schema.clone()).unwrap_or_default();
    json_schema!({
        "if": {"required": ["kind"], "properties": {"kind": {"type": "string", "minLength": 1}}},
        "then": ccrt_config::schema::tagged_by("kind", kinds),
        "else": default,
    })
}
