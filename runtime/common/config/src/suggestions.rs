//! Finds what a misspelt key or name was probably meant to be.

/// The least similarity, from 0 to 1, at which a name is suggested.
const MIN_SIMILARITY: f64 = 0.5;

/// Returns the candidate that is most like `word`, or `None` if none is similar enough.
pub(crate) fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    // The comparison takes time in proportion to the length, which the file decides.
    let word = format!("{word:.100}");
    let mut best = None;
    let mut best_similarity = MIN_SIMILARITY;
    for candidate in candidates {
        let similarity = strsim::normalized_damerau_levenshtein(&word, candidate);
        if similarity >= best_similarity {
            best = Some(candidate);
            best_similarity = similarity;
        }
    }
    best
}

/// Returns the choice called `name`. The error suggests the nearest choice and lists them all.
///
/// `kind` says in the error what is being chosen, such as `collector`.
pub fn choose<'a, T>(kind: &str, name: &str, choices: &'a [(impl AsRef<str>, T)]) -> Result<&'a T, String> {
    let mut names = Vec::new();
    for (candidate, choice) in choices {
        if candidate.as_ref() == name {
            return Ok(choice);
        }
        names.push(candidate.as_ref());
    }

    let all = names.join(", ");
    if all.is_empty() {
        return Err(format!("unknown {kind} \"{name:.60}\"; there is none to choose from"));
    }
    let hint = match nearest(name, names.into_iter()) {
        Some(nearest) => format!(" (did you mean \"{nearest}\"?)"),
        None => String::new(),
    };
    Err(format!("unknown {kind} \"{name:.60}\"{hint}; choose from {all}"))
}
