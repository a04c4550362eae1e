//! The results of a run.

use std::fmt;

/// Each case's name, and why it failed if it did.
pub struct Report(pub(crate) Vec<(String, Option<String>)>);

impl Report {
    /// Whether there was a case, and none failed.
    pub fn passed(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|case| case.1.is_none())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, failure) in &self.0 {
            writeln!(f, "{} {name}", if failure.is_some() { "FAIL" } else { "ok  " })?;
            failure.iter().flat_map(|failure| failure.lines()).try_for_each(|line| writeln!(f, "     {line}"))?;
        }
        match self.0.iter().filter(|case| case.1.is_some()).count() {
            _ if self.0.is_empty() => writeln!(f, "FAIL there is no case; a case is NAME.in.lp and NAME.out.lp"),
            failed => writeln!(f, "{} passed, {failed} failed", self.0.len() - failed),
        }
    }
}
