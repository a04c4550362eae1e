//! Repeats why tests failed at the end of a run, where a long log is read first.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

const LINES_OF_A_PANIC: usize = 8;

pub(crate) fn run_tests(command: &mut Command) -> Result<()> {
    let mut child = command.stdout(Stdio::piped()).spawn().with_context(|| format!("can't run {command:?}"))?;
    let output = BufReader::new(child.stdout.take().context("the tests have no output")?);
    let lines = output.split(b'\n').map_while(Result::ok).map(|line| String::from_utf8_lossy(&line).into_owned());
    let panics = panics(lines.inspect(|line| println!("{line}")));
    ensure!(child.wait()?.success(), "the tests failed\n{}", panics.join("\n"));
    Ok(())
}

/// The first lines of each panic, without its backtrace.
fn panics(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut wanted = 0;
    let is_wanted = |line: &String| {
        if line.starts_with("thread '") && line.contains(" panicked at ") {
            wanted = LINES_OF_A_PANIC;
        } else if line.starts_with("stack backtrace:") || line.starts_with("note: run with") {
            wanted = 0;
        }
        wanted.checked_sub(1).map(|left| wanted = left).is_some()
    };
    lines.filter(is_wanted).map(|line| format!("{line:.400}")).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_panic_is_kept_without_its_backtrace() {
        let log = "test a ... FAILED\nthread 'a' (7) panicked at a.rs:1:1:\nleft: 1\nstack backtrace:\n 0: main\n";
        let panics = super::panics(log.lines().map(String::from));
        assert_eq!(panics, ["thread 'a' (7) panicked at a.rs:1:1:", "left: 1"]);
    }
}
