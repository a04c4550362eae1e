//! Measures the guests that authors write first: the new project of each language, and four kinds of rule on whole
//! messages. Each runs in `runtime process` on the standard workload, beside mawk.
//!
//! A guest is a WebAssembly module. `benches/guests/README.md` describes the rules.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::languages::{LANGUAGES, build_guest, build_new_project};
use crate::measure::median_usages;
use crate::peers::telegraf;
use crate::process::INTERVALS;
use crate::run::BenchmarkRun;
use crate::workload::write_standard_file;

/// Each rule's name in the guests' configuration, and its words in the report.
const RULES: [(&str, &str); 4] = [
    ("rename", "renaming"),
    ("tag", "tagging by value"),
    ("two", "emitting two messages"),
    ("rate", "a stateful rate"),
];

/// The environment variable that limits the benchmark to some languages, such as `python,js`.
const LANGUAGES_VARIABLE: &str = "CCRT_BENCH_LANGUAGES";

/// The most CPU time that the released Python template may take, as a multiple of mawk's.
const RELEASED_PYTHON_TARGET: f64 = 25.0;

/// Returns the most CPU time that a guest in this language may take, as a multiple of mawk's.
fn target_of(language: &str) -> f64 {
    match language {
        "rust" | "c" => 2.0,
        "go" => 4.0,
        _ => 15.0,
    }
}

/// The files that the guests of this benchmark read, and the output that they must agree on.
struct FirstGuestWorkload {
    /// The standard workload.
    timed_input: PathBuf,
    /// The first intervals of the standard workload.
    checked_input: PathBuf,
    /// Each configuration that has run, with the first guest's output for `checked_input`.
    expected_outputs: Vec<(Value, Vec<u8>)>,
}

/// Returns the languages that [`LANGUAGES_VARIABLE`] names, or all of them, each with its main file.
fn chosen_languages() -> Result<Vec<(&'static str, &'static str)>> {
    let Ok(names) = std::env::var(LANGUAGES_VARIABLE) else { return Ok(LANGUAGES.to_vec()) };
    let mut chosen = Vec::new();
    for name in names.split(',') {
        let found = LANGUAGES.into_iter().find(|&(language, _)| language == name);
        chosen.push(found.with_context(|| format!("{LANGUAGES_VARIABLE} has the unknown language {name:?}"))?);
    }
    Ok(chosen)
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let mut workload = FirstGuestWorkload {
        timed_input: bench.path("first-guest.lp"),
        checked_input: bench.path("first-guest-start.lp"),
        expected_outputs: Vec::new(),
    };
    write_standard_file(&workload.timed_input, INTERVALS)?;
    write_standard_file(&workload.checked_input, 3)?;

    for (language, main_file) in chosen_languages()? {
        let target = target_of(language);
        let new_project = build_new_project(bench, language)?;
        workload.measure(bench, &format!("{language}, the new project"), &new_project, json!({}), target)?;

        let source = Path::new("guests/rules").join(language).join(main_file);
        let guest = build_guest(bench, language, main_file, &source)?;
        for (rule, words) in RULES {
            workload.measure(bench, &format!("{language}, {words}"), &guest, json!({"rule": rule}), target)?;
        }

        let source = Path::new("guests/rate_handler").join(language).join(main_file);
        let guest = build_guest(bench, language, main_file, &source)?;
        workload.measure(
            bench,
            &format!("{language}, that rate in a handler"),
            &guest,
            json!({"rule": "rate"}),
            target,
        )?;

        if language == "python" {
            let released = build_guest(bench, language, main_file, Path::new("guests/released_template.py"))?;
            workload.measure(bench, "python, the released template", &released, json!({}), RELEASED_PYTHON_TARGET)?;
            telegraf::compare_value_rule(bench, &new_project)?;
        }
    }
    Ok(())
}

impl FirstGuestWorkload {
    /// Checks a guest's output, which also compiles the guest, and then reports its CPU time beside mawk's.
    fn measure(
        &mut self,
        bench: &mut BenchmarkRun,
        label: &str,
        guest: &Path,
        config: Value,
        target: f64,
    ) -> Result<()> {
        let settings = bench.path("first-guest.json");
        std::fs::write(&settings, json!({"config": config}).to_string())?;
        let process = |input: &Path| {
            let mut command = bench.runtime();
            command.args(["process", "--module"]).arg(guest).arg("--module-settings").arg(&settings).arg(input);
            command
        };

        let checked = process(&self.checked_input).output()?;
        let log = String::from_utf8_lossy(&checked.stderr);
        ensure!(checked.status.success() && log.is_empty(), "{label} has failed: {log}");
        self.check_output(label, config, checked.stdout)?;

        let mut mawk = Command::new("mawk");
        mawk.arg("{print $1, $2, $3}").arg(&self.timed_input);
        let [mawk, ours] = median_usages([mawk, process(&self.timed_input)])?;
        bench.report(&format!("{label}: CPU"), ours.cpu_seconds / mawk.cpu_seconds, "x mawk", Some(target));
        Ok(())
    }

    /// Fails unless a guest has changed its input, and in the same way as the other guests with this configuration.
    fn check_output(&mut self, label: &str, config: Value, output: Vec<u8>) -> Result<()> {
        if let Some((_, expected)) = self.expected_outputs.iter().find(|(other, _)| *other == config) {
            ensure!(output == *expected, "{label} differs from the same rule in another language");
            return Ok(());
        }
        let mark = match config["rule"].as_str() {
            Some("rename") => "processor_user,",
            Some("tag") => ",level=middle,",
            Some("two") => "cpu_user_fraction,",
            Some("rate") => "cpu_user_rate,",
            _ => ",hot=yes,",
        };
        ensure!(str::from_utf8(&output)?.contains(mark), "{label} has made no line with {mark}");
        self.expected_outputs.push((config, output));
        Ok(())
    }
}
