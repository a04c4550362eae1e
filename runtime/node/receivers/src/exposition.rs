//! Parses Prometheus's notation for a series, `name{label="value",...}`, in samples and in selectors.

/// One parsed `label="value"`. In a scraped sample it is a label of the series. In a selector it is a condition on a
/// label, and may also be `label!="value"`.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ExpositionLabel {
    pub(crate) name: String,
    /// The value, with its escapes resolved.
    pub(crate) value: String,
    /// True for `!=`.
    pub(crate) is_negated: bool,
}

/// The result of parsing `name{label="value",...}` at the start of an exporter's line or of a selector: the metric's
/// name, its labels, and the remaining text.
pub(crate) struct ExpositionSeries<'a> {
    pub(crate) name: &'a str,
    pub(crate) labels: Vec<ExpositionLabel>,
    /// The text after the labels, which in a sample holds the value and the time.
    pub(crate) rest: &'a str,
}

/// Parses the series at the start of `text`. The braces are optional.
pub(crate) fn parse_series(text: &str) -> Result<ExpositionSeries<'_>, &'static str> {
    let (name, after_name) = split_name(text).ok_or("expected the name of a metric")?;
    let mut labels = Vec::new();
    let Some(mut unparsed) = after_name.trim_start().strip_prefix('{') else {
        if after_name.is_empty() || after_name.starts_with(char::is_whitespace) {
            return Ok(ExpositionSeries { name, labels, rest: after_name });
        }
        return Err("the name holds a character that it may not");
    };

    loop {
        if let Some(rest) = unparsed.trim_start().strip_prefix('}') {
            return Ok(ExpositionSeries { name, labels, rest });
        }
        let (label, after_label) = split_label(unparsed)?;
        labels.push(label);

        unparsed = after_label.trim_start();
        if !unparsed.starts_with('}') {
            unparsed = unparsed.strip_prefix(',').ok_or("expected , or } after a label")?;
        }
    }
}

/// Splits `text` into the name of a metric or label and what follows. Returns `None` if no name comes first.
fn split_name(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start();
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_:.-".contains(c)).unwrap_or(text.len());
    if end > 0 { Some(text.split_at(end)) } else { None }
}

/// Splits `text` into its first label and what follows the label's closing quote.
fn split_label(text: &str) -> Result<(ExpositionLabel, &str), &'static str> {
    let (name, after_name) = split_name(text).ok_or("expected the name of a label")?;
    let after_name = after_name.trim_start();
    let is_negated = after_name.starts_with('!');
    let operator = if is_negated { "!=" } else { "=" };

    let after_quote = after_name
        .strip_prefix(operator)
        .and_then(|after_operator| after_operator.trim_start().strip_prefix('"'))
        .ok_or(r#"expected ="VALUE" after the name of a label"#)?;
    let (value, rest) = split_quoted_value(after_quote).ok_or("a quote isn't closed")?;
    Ok((ExpositionLabel { name: name.into(), value, is_negated }, rest))
}

/// Splits the text after an opening quote into the unescaped value and what follows the closing quote.
///
/// An unknown escape is kept as it is. Returns `None` if there is no closing quote.
fn split_quoted_value(text: &str) -> Option<(String, &str)> {
    let mut characters = text.chars();
    let mut value = String::new();
    loop {
        match characters.next()? {
            '"' => return Some((value, characters.as_str())),
            '\\' => match characters.next()? {
                'n' => value.push('\n'),
                escaped @ ('"' | '\\') => value.push(escaped),
                other => value.extend(['\\', other]),
            },
            character => value.push(character),
        }
    }
}
