//! Parses the file `.env` as ClusterCockpit does. A `$` isn't expanded, because passwords may hold one.

use crate::error::ConfigError;

/// Returns each variable's name and value. No error shows a value.
pub fn parse_dotenv(text: &str) -> Result<Vec<(String, String)>, ConfigError> {
    let mut variables = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let line = line.trim();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let variable = parse_line(line).map_err(|reason| ConfigError::new(format!("line {}: {reason}", index + 1)))?;
        variables.push(variable);
    }
    Ok(variables)
}

/// Parses `[export] NAME=VALUE`. The value may be in quotes, and only double quotes have escapes.
fn parse_line(line: &str) -> Result<(String, String), &'static str> {
    let assignment = line.strip_prefix("export ").unwrap_or(line);
    let (name, value) = assignment.split_once('=').unwrap_or_default();
    let name = name.trim();
    let value = value.trim();
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') || value.contains('\0') {
        return Err("expected NAME=VALUE");
    }
    let mut characters = value.chars();
    let Some(quote @ ('"' | '\'')) = characters.next() else { return Ok((name.into(), value.into())) };
    let mut text = String::new();
    loop {
        match characters.next().ok_or("a quote isn't closed")? {
            end if end == quote => break,
            '\\' if quote == '"' => match characters.next() {
                Some('n') => text.push('\n'),
                Some('r') => text.push('\r'),
                Some('t') => text.push('\t'),
                Some(same @ ('"' | '\\')) => text.push(same),
                other => {
                    text.push('\\');
                    text.extend(other);
                }
            },
            character => text.push(character),
        }
    }
    match characters.as_str().trim_start().chars().next() {
        None | Some('#') => Ok((name.into(), text)),
        Some(_) => Err("there is more after the closing quote"),
    }
}

#[cfg(test)]
mod tests {
    use super::parse_dotenv as parse;

    #[test]
    fn forms() {
        let text = "# note\nA=1\n\nexport B = pa$$ #word\nC=\"a \\\"b\\\"\\n\\tc\" # note\nD='\\n'\nE=\nF=x==";
        let values: Vec<_> = parse(text).unwrap().into_iter().map(|(name, value)| name + ":" + &value).collect();
        assert_eq!(values, ["A:1", "B:pa$$ #word", "C:a \"b\"\n\tc", "D:\\n", "E:", "F:x=="]);
    }

    #[test]
    fn faults_show_no_value() {
        let fault = |text| format!("{:#}", parse(text).unwrap_err());
        assert_eq!(fault("A=1\nhunter2"), "line 2: expected NAME=VALUE");
        assert_eq!(fault("A=\"hunter2"), "line 1: a quote isn't closed");
        assert_eq!(fault("A=\"hunter\"2"), "line 1: there is more after the closing quote");
    }
}
