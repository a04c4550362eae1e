//! LIKWID's performance groups, and the formulas in them.

use ccrt_collectors::{convert_likwid_group, evaluate_likwid_formula};
use ccrt_config::{ConfigNode, ConfigWarnings};

const VARIABLES: [(&str, f64); 3] = [("PMC0", 3.0), ("FIXC1", 0.0), ("time", 0.5)];

/// A formula that compiles must have a value, the same in parentheses. A group must become JSON.
pub(crate) fn groups_and_formulas(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let formula = evaluate_likwid_formula(&text, &VARIABLES);
    match formula {
        Ok(value) => {
            let enclosed = evaluate_likwid_formula(&format!("({text})"), &VARIABLES).ok().flatten();
            let bits = value.unwrap().to_bits();
            // One more level may be one too many.
            assert!(enclosed.map_or(text.len() > 60, |enclosed| enclosed.to_bits() == bits));
        }
        Err(offset) => assert!(text.is_char_boundary(offset)),
    }
    let event_set = convert_likwid_group("group.txt", &text);
    for json in event_set.iter() {
        drop(ConfigNode::parse("set.json", json, &ConfigWarnings::default()).unwrap());
    }
    formula.is_ok() || event_set.is_ok()
}
