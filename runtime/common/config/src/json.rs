//! JSON files.

use std::ops::Range;
use std::sync::Arc;

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};

use crate::node::key_path_of;
use crate::source::SourceFile;
use crate::{ConfigError, ConfigNode, ConfigValue};

/// JSON, with comments and trailing commas.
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

const MAX_VALUES: usize = 1 << 19;

pub(crate) fn parse(source: &Arc<SourceFile>) -> Result<ConfigNode, ConfigError> {
    crate::check_json_values(source.text.as_bytes(), MAX_VALUES).map_err(|reason| source.problem(0, "", reason))?;
    let parsed = jsonc_parser::parse_to_ast(&source.text, &CollectOptions::default(), &DIALECT)
        .map_err(|error| source.problem(error.range().start, "", format!("not valid JSON: {}", error.kind())))?;
    let value = parsed.value.ok_or_else(|| source.problem(0, "", "the file is empty; expected a JSON object"))?;
    Ok(convert(&value, source, String::new(), None))
}

fn convert(value: &ast::Value<'_>, source: &Arc<SourceFile>, path: String, key: Option<Range<usize>>) -> ConfigNode {
    let json = match value {
        ast::Value::NullKeyword(_) => ConfigValue::Null,
        ast::Value::BooleanLit(literal) => ConfigValue::Bool(literal.value),
        ast::Value::NumberLit(literal) => ConfigValue::Number(literal.value.to_owned()),
        ast::Value::StringLit(literal) => ConfigValue::Text(literal.value.to_string()),
        ast::Value::Array(list) => {
            let item = |(index, item)| convert(item, source, format!("{path}[{index}]"), None);
            ConfigValue::List(list.elements.iter().enumerate().map(item).collect())
        }
        ast::Value::Object(object) => {
            let entry = |ast::ObjectProp { name, value, .. }: &ast::ObjectProp<'_>| {
                (
                    name.as_str().to_owned(),
                    convert(value, source, key_path_of(&path, name.as_str()), Some(name.start()..name.end())),
                )
            };
            ConfigValue::Object(ConfigNode::without_repeated_keys(object.properties.iter().map(entry).collect()))
        }
    };
    ConfigNode::at(json, source, path, key, value.start()..value.end())
}
