//! Prometheus's way to write a series, `name{label="value",...}`, in samples and in selectors.

/// `label="value"`, or in a selector also `label!="value"`.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) name: String,
    pub(crate) value: String,
    pub(crate) is_negated: bool,
}

/// Splits `text` into a metric's name, its labels, and what follows them.
pub(crate) fn split_series(text: &str) -> Result<(&str, Vec<Label>, &str), &'static str> {
    let (name, rest) = split_name(text).ok_or("expected the name of a metric")?;
    let mut labels = Vec::new();
    let Some(mut rest) = rest.trim_start().strip_prefix('{') else {
        let is_whole = rest.is_empty() || rest.starts_with(char::is_whitespace);
        return if is_whole { Ok((name, labels, rest)) } else { Err("the name holds a character that it may not") };
    };
    loop {
        if let Some(rest) = rest.trim_start().strip_prefix('}') {
            return Ok((name, labels, rest));
        }
        let (label, after) = split_label(rest)?;
        labels.push(label);
        rest = match after.trim_start() {
            end if end.starts_with('}') => end,
            more => more.strip_prefix(',').ok_or("expected , or } after a label")?,
        };
    }
}

fn split_name(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start();
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_:.-".contains(c)).unwrap_or(text.len());
    (end > 0).then(|| text.split_at(end))
}

fn split_label(text: &str) -> Result<(Label, &str), &'static str> {
    let (name, rest) = split_name(text).ok_or("expected the name of a label")?;
    let rest = rest.trim_start();
    let quoted =
        rest.strip_prefix("!=").or(rest.strip_prefix('=')).and_then(|rest| rest.trim_start().strip_prefix('"'));
    let mut characters = quoted.ok_or(r#"expected ="VALUE" after the name of a label"#)?.chars();
    let mut value = String::new();
    while let Some(character) = characters.next() {
        match character {
            '"' => {
                return Ok((
                    Label { name: name.into(), value, is_negated: rest.starts_with('!') },
                    characters.as_str(),
                ));
            }
            '\\' => match characters.next() {
                Some('n') => value.push('\n'),
                Some(escaped @ ('"' | '\\')) => value.push(escaped),
                other => value.extend(std::iter::once('\\').chain(other)),
            },
            _ => value.push(character),
        }
    }
    Err("a quote isn't closed")
}
