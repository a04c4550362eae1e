//! Measures the processor in `guests/parity` in each language and tier.
//!
//! That processor is a guest (a WebAssembly module), written once in each language. A tier is the way in which a
//! series passes it: by a plan that the host applies alone, as rows of numbers for a handler, or as messages, which the
//! guest's SDK makes from such rows and the text that it keeps.

use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};

use anyhow::{Result, ensure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesTable};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{GuestProcessor, GuestSettings, Module};

use crate::measure::cpu_per_call;
use crate::run::BenchmarkRun;

/// The number of messages in a batch.
const BATCH_MESSAGES: usize = 1000;

/// Each language, with the path of the main source file in a guest project.
pub(crate) const LANGUAGES: [(&str, &str); 5] =
    [("rust", "src/lib.rs"), ("c", "guest.c"), ("go", "guest.go"), ("python", "guest.py"), ("js", "guest.js")];

/// Each tier, a metric that the processor handles in that tier, and the number of batches in one measurement.
const TIERS: [(&str, &str, usize); 3] =
    [("plan", "mem_used", 5000), ("numbers", "net_in", 50), ("messages", "cpu_user", 20)];

/// Builds a new guest project whose `main_file` is a copy of `source`, and returns the path of its component.
/// `source` is relative to the folder of this crate.
pub(crate) fn build_guest(bench: &BenchmarkRun, language: &str, main_file: &str, source: &Path) -> Result<PathBuf> {
    let project = create_project(bench, language)?;
    std::fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join(source), project.join(main_file))?;
    build_project(bench, language, &project)
}

/// Builds the processor that `runtime guest new` writes, and returns the path of its component.
pub(crate) fn build_new_project(bench: &BenchmarkRun, language: &str) -> Result<PathBuf> {
    build_project(bench, language, &create_project(bench, language)?)
}

/// Returns the folder of a new processor.
fn create_project(bench: &BenchmarkRun, language: &str) -> Result<PathBuf> {
    let project = tempfile::tempdir_in(bench.path(""))?.keep().join(language);
    ensure!(run_guest_command(bench, &["new", "--lang", language], &project)?.success());
    Ok(project)
}

fn build_project(bench: &BenchmarkRun, language: &str, project: &Path) -> Result<PathBuf> {
    ensure!(run_guest_command(bench, &["build"], project)?.success(), "can't build the guest in {language}");
    Ok(project.join("guest.wasm"))
}

/// Runs `runtime guest` on a project, with its messages thrown away.
fn run_guest_command(bench: &BenchmarkRun, arguments: &[&str], project: &Path) -> Result<ExitStatus> {
    Ok(bench.runtime().arg("guest").args(arguments).arg(project).stderr(Stdio::null()).status()?)
}

/// Starts the module as a processor, and returns a closure that passes it one batch of known series of `metric`.
fn batch_sender(module: &Module, metric: &str) -> Result<impl FnMut() + use<>> {
    let mut processor = GuestProcessor::start(
        module.clone(),
        GuestSettings::new(metric, ConfigNode::parse("config", "{}", &ConfigWarnings::default())?),
    )?;

    let lines: String = (0..BATCH_MESSAGES)
        .map(|n| format!("{metric},cluster=c1,hostname=n{n},type=node,unit=kB value={n}i 1700000000\n"))
        .collect();
    let mut table = SeriesTable::default();
    let mut input = Batch::default();
    let mut batch = Batch::default();
    ensure!(LineReader::default().read_all(lines.as_bytes(), 0, &mut table, &mut input).is_empty());

    let mut send = move || {
        batch.copy_from(&input);
        processor.process(&mut batch, &mut table, &mut Vec::new());
        assert_eq!((batch.len(), processor.statistics().failed), (BATCH_MESSAGES, 0));
    };
    // The first batch makes the series known.
    send();
    Ok(send)
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let registry = ModuleRegistry::new(bench.process_context(Path::new("/")));
    let mut modules = Vec::new();
    for (language, main_file) in LANGUAGES {
        let source = Path::new("../guests/parity").join(language).join(main_file);
        let component = build_guest(bench, language, main_file, &source)?;
        modules.push(registry.load(&component).map_err(anyhow::Error::msg)?);
    }

    for (tier, metric, batches) in TIERS {
        let mut senders = modules.iter().map(|module| batch_sender(module, metric)).collect::<Result<Vec<_>>>()?;
        let [rust, c, go, python, js] = &mut senders[..] else { continue };
        let cpu_per_batch = cpu_per_call(batches, [rust, c, go, python, js]);

        for ((language, _), cpu_seconds) in LANGUAGES.into_iter().zip(cpu_per_batch) {
            let nanoseconds = cpu_seconds * 1e9 / BATCH_MESSAGES as f64;
            bench.report(&format!("{tier}, {language}: CPU per message"), nanoseconds, "ns", None);
        }
        if tier == "plan" {
            let [rust_cpu, _, _, python_cpu, _] = cpu_per_batch;
            bench.report("plan, python", python_cpu / rust_cpu, "x rust", Some(1.2));
        }
    }
    Ok(())
}
