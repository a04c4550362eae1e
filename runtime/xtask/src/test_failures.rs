//! Runs tests, and repeats their panic messages at the end, where the reader of a long log looks first.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

const MAX_LINES_PER_PANIC: usize = 8;

/// Runs a `cargo test` command and passes its output on. If tests fail, the error quotes their panics.
pub(crate) fn run_tests(command: &mut Command) -> Result<()> {
    let mut child = command.stdout(Stdio::piped()).spawn().with_context(|| format!("can't run {command:?}"))?;
    let output = BufReader::new(child.stdout.take().context("the tests have no output")?);

    let lines = output.split(b'\n').map_while(Result::ok).map(|line| String::from_utf8_lossy(&line).into_owned());
    let echoed_lines = lines.inspect(|line| println!("{line}"));
    let panics = panic_lines(echoed_lines);

    ensure!(child.wait()?.success(), "the tests failed\n{}", panics.join("\n"));
    Ok(())
}

/// Returns the first lines of each panic in a test log, without backtraces and cut to 400 characters.
fn panic_lines(log: impl Iterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    let mut lines_to_keep = 0;
    for line in log {
        if line.starts_with("thread '") && line.contains(" panicked at ") {
            lines_to_keep = MAX_LINES_PER_PANIC;
        } else if line.starts_with("stack backtrace:") || line.starts_with("note: run with") {
            lines_to_keep = 0;
        }

        if lines_to_keep > 0 {
            lines_to_keep -= 1;
            kept.push(format!("{line:.400}"));
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_panic_is_kept_without_its_backtrace() {
        let log = "test a ... FAILED\nthread 'a' (7) panicked at a.rs:1:1:\nleft: 1\nstack backtrace:\n 0: main\n";
        let panics = super::panic_lines(log.lines().map(String::from));
        assert_eq!(panics, ["thread 'a' (7) panicked at a.rs:1:1:", "left: 1"]);
    }
}
