//! The file `.env`, in ClusterCockpit's form. That expands no `$`, which passwords may hold.

use crate::ConfigError;

/// Each variable and its value. No error shows a value.
pub fn parse_dotenv(text: &str) -> Result<Vec<(String, String)>, ConfigError> {
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(number, line)| parse_line(line).map_err(|fault| ConfigError::new(format!("line {number}: {fault}"))))
        .collect()
}

fn parse_line(line: &str) -> Result<(String, String), &'static str> {
    let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=').unwrap_or_default();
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
                other => text.extend(['\\'].into_iter().chain(other)),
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
