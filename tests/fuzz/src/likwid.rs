//! Fuzzes the parsers of LIKWID's performance groups and of the formulas in them.

use ccrt_collectors::{convert_likwid_group, evaluate_likwid_formula};
use ccrt_config::{ConfigNode, ConfigWarnings};

/// The names that a formula may use, with their values.
const VARIABLES: [(&str, f64); 3] = [("PMC0", 3.0), ("FIXC1", 0.0), ("time", 0.5)];

/// Reads the input both as a formula and as a performance group, and returns true if it is valid as either.
pub(crate) fn groups_and_formulas(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let is_formula = check_formula(&text);
    let is_group = check_group(&text);
    is_formula || is_group
}

/// Returns true if `text` compiles. A formula that does must have a value, and the same value in parentheses.
fn check_formula(text: &str) -> bool {
    let value = match evaluate_likwid_formula(text, &VARIABLES) {
        Ok(value) => value.unwrap(),
        Err(offset) => {
            assert!(text.is_char_boundary(offset));
            return false;
        }
    };
    match evaluate_likwid_formula(&format!("({text})"), &VARIABLES) {
        Ok(Some(enclosed)) => assert!(enclosed.to_bits() == value.to_bits()),
        // The parentheses may take a long formula past the limit on nesting.
        Ok(None) | Err(_) => assert!(text.len() > 60),
    }
    true
}

/// Returns true if `text` is a performance group. A group must convert to JSON that a configuration can hold.
fn check_group(text: &str) -> bool {
    let Ok(json) = convert_likwid_group("group.txt", text) else {
        return false;
    };
    ConfigNode::parse("set.json", &json, &ConfigWarnings::default()).unwrap();
    true
}
