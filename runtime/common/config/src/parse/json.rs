//! Parses JSON files.

use std::ops::Range;
use std::sync::Arc;

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};

use super::{key_path_of, without_repeated_keys};
use crate::error::ConfigError;
use crate::json_size::check_json_values;
use crate::node::{ConfigNode, ConfigValue, SourceSpan};
use crate::source::SourceFile;

/// The accepted dialect is JSON with comments and trailing commas.
const DIALECT: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// The largest number of values in one file, which bounds the memory of its nodes.
const MAX_VALUES: usize = 1 << 19;

/// Returns the root node of a JSON file.
pub(super) fn parse(file: &Arc<SourceFile>) -> Result<ConfigNode, ConfigError> {
    check_json_values(file.text.as_bytes(), MAX_VALUES).map_err(|reason| file.error_at(0, "", reason))?;
    let parsed = jsonc_parser::parse_to_ast(&file.text, &CollectOptions::default(), &DIALECT)
        .map_err(|error| file.error_at(error.range().start, "", format!("not valid JSON: {}", error.kind())))?;
    let Some(root) = parsed.value else {
        return Err(file.error_at(0, "", "the file is empty; expected a JSON object"));
    };
    Ok(to_node(&root, file, String::new(), None))
}

/// Converts a value of the parser's syntax tree. `key` is the bytes of the value's key, if there is one.
fn to_node(syntax: &ast::Value<'_>, file: &Arc<SourceFile>, key_path: String, key: Option<Range<usize>>) -> ConfigNode {
    let value = match syntax {
        ast::Value::NullKeyword(_) => ConfigValue::Null,
        ast::Value::BooleanLit(literal) => ConfigValue::Bool(literal.value),
        ast::Value::NumberLit(literal) => ConfigValue::Number(literal.value.to_owned()),
        ast::Value::StringLit(literal) => ConfigValue::Text(literal.value.to_string()),
        ast::Value::Array(list) => {
            let mut items = Vec::new();
            for (index, item) in list.elements.iter().enumerate() {
                items.push(to_node(item, file, format!("{key_path}[{index}]"), None));
            }
            ConfigValue::List(items)
        }
        ast::Value::Object(object) => {
            let mut entries = Vec::new();
            for ast::ObjectProp { name, value, .. } in &object.properties {
                let node = to_node(value, file, key_path_of(&key_path, name.as_str()), Some(name.start()..name.end()));
                entries.push((name.as_str().to_owned(), node));
            }
            ConfigValue::Object(without_repeated_keys(entries))
        }
    };
    ConfigNode::new(value, SourceSpan { file: file.clone(), key_path, key, value: syntax.start()..syntax.end() })
}
