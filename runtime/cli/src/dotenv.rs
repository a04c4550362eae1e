//! The file `.env`, in ClusterCockpit's form. That expands no `$`, which passwords may hold.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::{Context, Result, bail};
use rustix::fs::OFlags;

const PATH: &str = ".env";

/// Adds the working directory's `.env` to the environment. Call it before any thread starts.
pub(crate) fn load() -> Result<()> {
    let Some(file) = open().inspect_err(|error| tracing::warn!("ignoring {PATH}: {error}")).ok().flatten() else {
        return Ok(());
    };
    let variables = parse(&ccrt_config::read_text(PATH.as_ref(), file)?).context(PATH)?;
    for (name, value) in variables.into_iter().rev() {
        if std::env::var_os(&name).is_none() {
            #[expect(unsafe_code, reason = "sets the environment, for libraries and commands too")]
            // SAFETY: no other thread has started.
            unsafe {
                std::env::set_var(name, value);
            }
        }
    }
    Ok(())
}

/// Nothing if there is none, or if that is the name of a folder.
fn open() -> io::Result<Option<File>> {
    let file = match File::options().read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed()).open(PATH) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    let metadata = file.metadata()?;
    // The reference's unit works in /tmp, where anyone could leave a file that sets PATH.
    let is_ours = [0, rustix::process::geteuid().as_raw()].contains(&metadata.uid()) && metadata.mode() & 0o002 == 0;
    if metadata.is_file() && !is_ours {
        return Err(io::Error::other("another user owns it, or anyone can write to it"));
    }
    Ok(metadata.is_file().then_some(file))
}

/// Each variable and its value. No error shows a value.
pub(crate) fn parse(text: &str) -> Result<Vec<(String, String)>> {
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    lines.map(|(number, line)| parse_line(line).with_context(|| format!("line {number}"))).collect()
}

fn parse_line(line: &str) -> Result<(String, String)> {
    let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=').unwrap_or_default();
    let (name, value) = (name.trim(), value.trim());
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') || value.contains('\0') {
        bail!("expected NAME=VALUE");
    }
    let mut characters = value.chars();
    let Some(quote @ ('"' | '\'')) = characters.next() else { return Ok((name.into(), value.into())) };
    let mut text = String::new();
    loop {
        match characters.next().context("a quote isn't closed")? {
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
        Some(_) => bail!("there is more after the closing quote"),
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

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
