//! Suggests the word that the operator meant.

/// The similarity, from 0 to 1, below which a word isn't taken for a misspelling.
const MIN_SIMILARITY: f64 = 0.5;

/// Returns the choice of which `word` is most likely a misspelling, or `None` if none is similar.
/// Among equally similar choices, the last one wins.
pub fn most_similar<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // Only the first 100 characters count, which bounds the cost of a comparison.
    let word = format!("{word:.100}");

    let mut best_choice = None;
    let mut best_similarity = MIN_SIMILARITY;
    for choice in choices {
        let similarity = strsim::normalized_damerau_levenshtein(&word, choice);
        if similarity >= best_similarity {
            best_choice = Some(choice);
            best_similarity = similarity;
        }
    }
    best_choice
}

/// Returns the end of the message about an unknown `word`: a suggestion, or else all the choices.
pub(crate) fn suggest(word: &str, choices: &[&str]) -> String {
    match most_similar(word, choices.iter().copied()) {
        Some(similar) => format!("did you mean \"{similar}\"?"),
        None => format!("choose from {}", choices.join(", ")),
    }
}
