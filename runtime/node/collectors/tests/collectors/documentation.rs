//! Checks that `docs/collectors.md` lists exactly the options and metrics that the code has.

use std::collections::BTreeSet;

use ccrt_collectors::names;

use crate::support::{config_messages, crate_path};

/// Returns the words between backticks, with their braces expanded. Text in parentheses is left out.
fn code_words(text: &str) -> Vec<String> {
    let outside_parentheses: String = text.split(['(', ')']).step_by(2).collect();
    outside_parentheses.split('`').skip(1).step_by(2).flat_map(expand_braces).collect()
}

/// Expands braces as a shell does, so that `a_{b,c}` becomes `a_b` and `a_c`.
fn expand_braces(word: &str) -> Vec<String> {
    let Some((before, rest)) = word.split_once('{') else {
        return vec![word.into()];
    };
    let (choices, after) = rest.split_once('}').unwrap();
    choices.split(',').flat_map(|choice| expand_braces(&format!("{before}{}{after}", choice.trim()))).collect()
}

/// Returns the names in the list item that starts with `label`, in the page's section about `collector`.
fn documented(collector: &str, label: &str) -> BTreeSet<String> {
    let page = std::fs::read_to_string(crate_path("../../../docs/collectors.md")).unwrap();
    let Some(section) = page.split("\n### ").find(|section| heading_names(section, collector)) else {
        panic!("{collector} has no section");
    };

    let mut items = section.split("\n\n").flat_map(|paragraph| paragraph.split("\n- "));
    match items.find(|item| item.trim_start_matches("- ").starts_with(label)) {
        Some(item) => code_words(item).into_iter().collect(),
        None => BTreeSet::new(),
    }
}

/// Returns `true` if `collector` is among the names in the first line of `section`.
fn heading_names(section: &str, collector: &str) -> bool {
    let heading = section.lines().next().unwrap();
    heading.split(", ").any(|name| name == collector)
}

/// Configures `collector` with the faulty `options`, and returns the choices that its message lists after `lead`.
fn choices(collector: &str, options: &str, lead: &str) -> BTreeSet<String> {
    let messages = config_messages(collector, options);
    let first_line = messages.lines().next().unwrap_or_default();
    match first_line.split_once(lead) {
        Some((_, list)) => list.split(", ").map(String::from).collect(),
        None => BTreeSet::new(),
    }
}

#[test]
fn each_collectors_options_are_documented() {
    for name in names() {
        let mut known = choices(name, r#"{"?": 0}"#, "known keys are ");
        assert!(known.remove("exclude_metrics"), "{name}");
        assert_eq!(documented(name, "Options:"), known, "{name}");
    }
}

/// Both sides are empty for a collector that takes the names of its metrics from the node, as tempstat does.
#[test]
fn each_collectors_metrics_are_documented() {
    for name in names() {
        assert_eq!(
            documented(name, "Metrics:"),
            choices(name, r#"{"exclude_metrics": ["?"]}"#, "choose from "),
            "{name}"
        );
    }
}
