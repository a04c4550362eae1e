//! Describes the built-in rules for the JSON Schema of the configuration key `process_messages`.
//!
//! The WebAssembly module in `guests/builtin/rules` reads and checks the rules, so no struct here has their keys.
//! An end-to-end test checks that this description has the same keys as that module.

use schemars::{Schema, json_schema};
use serde_json::{Map, Value, json};

/// The rules that add, delete or move an entry of a message, each with its description.
const ENTRY_RULES: [(&str, &str); 12] = [
    ("add_tags_if", "Sets the tag `key` to `value`."),
    ("delete_tags_if", "Deletes the tag `key`."),
    ("move_tag_to_meta_if", "Moves the tag `key` to the meta entry `value`."),
    ("move_tag_to_field_if", "Moves the tag `key` to the field `value`."),
    ("add_meta_if", "Sets the meta entry `key` to `value`."),
    ("delete_meta_if", "Deletes the meta entry `key`."),
    ("move_meta_to_tag_if", "Moves the meta entry `key` to the tag `value`."),
    ("move_meta_to_field_if", "Moves the meta entry `key` to the field `value`."),
    ("add_field_if", "Sets the field `key` to the text `value`."),
    ("delete_field_if", "Deletes the field `key`."),
    ("move_field_to_tag_if", "Moves the field `key` to the tag `value`."),
    ("move_field_to_meta_if", "Moves the field `key` to the meta entry `value`."),
];

/// The other rules, each with its JSON type and its description.
const OTHER_RULES: [(&str, &str, &str); 11] = [
    ("drop_messages", "array", "The names of messages to drop."),
    ("drop_by_message_type", "array", "The kinds of message to drop: metric, event, log or control."),
    ("drop_messages_if", "array", "Conditions under which a message is dropped."),
    ("rename_messages", "object", "The new name for each old name. The old name becomes the meta entry `oldname`."),
    ("rename_messages_if", "object", "The new name for each condition."),
    ("change_unit_prefix", "object", "The new unit prefix, such as \"G\", for each condition. Values are converted."),
    ("normalize_units", "boolean", "If true, units are rewritten in their standard spelling."),
    ("add_tags", "object", "Tags that every message gets."),
    ("add_meta", "object", "Meta entries that every message gets."),
    ("add_base_env", "object", "Constants that conditions may use."),
    ("stage_order", "array", "The stages to run, in their order. A stage that isn't listed doesn't run."),
];

/// Returns the schema of the rules' keys in one object of a `process_messages`.
pub(crate) fn rules_schema() -> Schema {
    let entry_rule = json!({
        "type": "object",
        "required": ["if", "key"],
        "properties": {
            "if": {"description": "The condition under which the rule applies, such as \"name == 'load_one'\"."},
            "key": {"description": "The key of the tag, meta entry or field."},
            "value": {"description": "The value to set, or for a move the new key."},
        },
    });
    let mut properties = Map::<String, Value>::new();
    for (key, description) in ENTRY_RULES {
        properties
            .insert(key.into(), json!({"type": ["array", "null"], "items": entry_rule, "description": description}));
    }
    for (key, json_type, description) in OTHER_RULES {
        properties.insert(key.into(), json!({"type": [json_type, "null"], "description": description}));
    }
    properties.insert("downsample".into(), downsample_schema());
    properties.insert("lookup".into(), lookup_schema());
    let description =
        "Tags from the table `jobs`, such as [\"jobid\", \"user\"], for the hardware that one job has to itself.";
    properties.insert("job_tags".into(), json!({"description": description}));
    json_schema!({"properties": properties})
}

fn lookup_schema() -> Value {
    let rule = json!({
        "type": "object",
        "required": ["table", "by", "tags"],
        "properties": {
            "table": {"type": "string", "description": "The table to read."},
            "by": {"description": "The tag whose value is the row's key, or `name` for the message's name."},
            "tags": {"description": "The columns to set as tags, or an object that gives each tag's column."},
            "if": {"description": "The condition under which the rule applies."},
        },
    });
    json!({"anyOf": [rule, {"type": ["array", "null"], "items": rule}], "description": "Sets tags from a table's row."})
}

/// Returns the schema of the configuration key `downsample`, which the module in `guests/builtin/downsample` reads.
fn downsample_schema() -> Value {
    let rule = json!({
        "type": "object",
        "required": ["every"],
        "properties": {
            "every": {"description": "The length of a window, such as \"60s\"."},
            "function": {"enum": ["avg", "min", "max", "last", "sum", null], "description": "The default is avg."},
            "grace": {"description": "The time after a window's end for which it still takes samples. The default is 0."},
            "if": {"description": "The condition on names, tags and meta that chooses the series. The default is all."},
        },
    });
    let description = "Replaces each series' samples by one for each window of time, after the rules and the modules.";
    json!({"anyOf": [rule, {"type": ["array", "null"], "items": rule}], "description": description})
}
