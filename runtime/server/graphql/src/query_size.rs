//! Refuses a query that would exhaust the parser or the validation, which run before the schema's own limits apply.

use async_graphql::ServerError;
use async_graphql::parser::parse_query;
use async_graphql::parser::types::{ExecutableDocument, Selection, SelectionSet};

/// The limit for fields and fragments, with each fragment counted wherever it is used.
const MAX_SELECTIONS: usize = 10_000;

const MAX_BRACKET_DEPTH: usize = 64;

/// The delimiter of a block string.
const TRIPLE_QUOTE: &[u8] = br#"""""#;

/// Refuses a query whose brackets are nested too deeply, or that is huge once its fragments are expanded.
pub(crate) fn check_query_size(query: &str) -> Result<(), ServerError> {
    // The parser recurses for each bracket, so the depth is checked on the text.
    let Some(depth) = deepest_bracket_nesting(query.as_bytes()) else {
        return Err(ServerError::new("A string has no end.", None));
    };
    if depth > MAX_BRACKET_DEPTH {
        return Err(ServerError::new("Query is nested too deep.", None));
    }
    check_selection_count(&parse_query(query)?)
}

/// Counts the selections as the validation would expand them, up to the limit, which also ends a cycle of fragments.
fn check_selection_count(document: &ExecutableDocument) -> Result<(), ServerError> {
    let mut uncounted: Vec<&SelectionSet> = Vec::new();
    for (_name, operation) in document.operations.iter() {
        uncounted.push(&operation.node.selection_set.node);
    }
    for fragment in document.fragments.values() {
        uncounted.push(&fragment.node.selection_set.node);
    }

    let mut count = 0;
    while let Some(selections) = uncounted.pop() {
        count += selections.items.len();
        if count > MAX_SELECTIONS {
            return Err(ServerError::new(format!("Query has more than {MAX_SELECTIONS} fields."), None));
        }
        for selection in &selections.items {
            match &selection.node {
                Selection::Field(field) => uncounted.push(&field.node.selection_set.node),
                Selection::InlineFragment(fragment) => uncounted.push(&fragment.node.selection_set.node),
                Selection::FragmentSpread(spread) => {
                    if let Some(fragment) = document.fragments.get(&spread.node.fragment_name.node) {
                        uncounted.push(&fragment.node.selection_set.node);
                    }
                }
            }
        }
    }
    Ok(())
}

/// Returns the deepest nesting of any brackets outside strings and comments, or `None` if a string has no end.
fn deepest_bracket_nesting(query: &[u8]) -> Option<usize> {
    let mut depth = 0_usize;
    let mut deepest = 0;
    let mut rest = query;
    while let [first, after_first @ ..] = rest {
        match first {
            b'{' | b'[' | b'(' => depth += 1,
            b'}' | b']' | b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);

        rest = match first {
            b'"' => match rest.strip_prefix(TRIPLE_QUOTE) {
                Some(content) => skip_string(content, TRIPLE_QUOTE, &[br#"\""""#])?,
                None => skip_string(after_first, b"\"", &[br#"\""#, br"\\"])?,
            },
            b'#' => skip_comment(after_first),
            _ => after_first,
        };
    }
    Some(deepest)
}

/// Returns the text after a string's closing `delimiter`, or `None` if there is none. `escapes` are skipped whole.
fn skip_string<'a>(content: &'a [u8], delimiter: &[u8], escapes: &[&[u8]]) -> Option<&'a [u8]> {
    let mut rest = content;
    while let [_, after_first @ ..] = rest {
        if let Some(after_string) = rest.strip_prefix(delimiter) {
            return Some(after_string);
        }
        rest = escapes.iter().find_map(|escape| rest.strip_prefix(*escape)).unwrap_or(after_first);
    }
    None
}

/// Returns the text from the end of the current line on.
fn skip_comment(text: &[u8]) -> &[u8] {
    let length = text.iter().take_while(|byte| !matches!(byte, b'\r' | b'\n')).count();
    &text[length..]
}
