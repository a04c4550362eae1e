//! `docs/collectors.md` has exactly the options and metrics that the code has.

use std::collections::BTreeSet;

use ccrt_collectors::names;

use crate::support::{complaints, in_crate};

/// The words between backticks, apart from those in parentheses.
fn code_words(text: &str) -> Vec<String> {
    let outside = String::from_iter(text.split(['(', ')']).step_by(2));
    outside.split('`').skip(1).step_by(2).flat_map(expand).collect()
}

/// Expands braces as a shell does.
fn expand(word: &str) -> Vec<String> {
    let Some((before, (choices, after))) =
        word.split_once('{').map(|(before, rest)| (before, rest.split_once('}').unwrap()))
    else {
        return vec![word.into()];
    };
    choices.split(',').flat_map(|choice| expand(&format!("{before}{}{after}", choice.trim()))).collect()
}

/// What the item `label` of the collector's section lists.
fn documented(name: &str, label: &str) -> BTreeSet<String> {
    let page = std::fs::read_to_string(in_crate("../../../docs/collectors.md")).unwrap();
    let is_about = |section: &&str| section.lines().next().unwrap().split(", ").any(|heading| heading == name);
    let section = page.split("\n### ").find(is_about).unwrap_or_else(|| panic!("{name} has no section"));
    let item = section
        .split("\n\n")
        .flat_map(|part| part.split("\n- "))
        .find(|item| item.trim_start_matches("- ").starts_with(label));
    item.into_iter().flat_map(code_words).collect()
}

/// The choices that a complaint about `options` lists after `lead`.
fn choices(name: &str, options: &str, lead: &str) -> BTreeSet<String> {
    let complaint = complaints(name, options);
    let list = complaint.lines().next().and_then(|line| line.split_once(lead));
    list.into_iter().flat_map(|list| list.1.split(", ")).map(String::from).collect()
}

#[test]
fn options() {
    for name in names() {
        let mut known = choices(name, r#"{"?": 0}"#, "known keys are ");
        assert!(known.remove("exclude_metrics"), "{name}");
        assert_eq!(documented(name, "Options:"), known, "{name}");
    }
}

/// A collector whose metrics the node names has no such item.
#[test]
fn metrics() {
    for name in names() {
        assert_eq!(
            documented(name, "Metrics:"),
            choices(name, r#"{"exclude_metrics": ["?"]}"#, "choose from "),
            "{name}"
        );
    }
}
