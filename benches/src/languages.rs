//! The processor in `guests/parity`, by language and tier.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Result, ensure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::line_protocol::LineReader;
use ccrt_message::{Batch, SeriesTable};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{GuestProcessor, GuestSettings, Module};

use crate::measure::{Bench, cpu_of_each};

const BATCH: usize = 1000;

const LANGUAGES: [(&str, &str); 5] =
    [("rust", "src/lib.rs"), ("c", "guest.c"), ("go", "guest.go"), ("python", "guest.py"), ("js", "guest.js")];

/// Each tier, a metric that gets it, and how many batches make one measurement.
const TIERS: [(&str, &str, usize); 3] =
    [("plan", "mem_used", 5000), ("numbers", "net_in", 20), ("messages", "cpu_user", 2)];

/// Builds a new guest project whose main `file` is a copy of `source`, and returns its component.
pub(crate) fn build_guest(bench: &Bench, (language, file): (&str, &str), source: &Path) -> Result<PathBuf> {
    let folder = tempfile::tempdir_in(bench.path(""))?.keep().join(language);
    let quietly =
        |arguments: &[&str]| bench.runtime().arg("guest").args(arguments).arg(&folder).stderr(Stdio::null()).status();
    ensure!(quietly(&["new", "--lang", language])?.success());
    std::fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join(source), folder.join(file))?;
    ensure!(quietly(&["build"])?.success(), "can't build the guest in {language}");
    Ok(folder.join("guest.wasm"))
}

fn build(bench: &Bench, modules: &ModuleRegistry, (language, file): (&str, &str)) -> Result<Module> {
    let source = Path::new("../guests/parity").join(language).join(file);
    modules.load(&build_guest(bench, (language, file), &source)?).map_err(anyhow::Error::msg)
}

/// Sends one batch of known series each time.
fn sender(module: &Module, metric: &str) -> Result<impl FnMut() + use<>> {
    let mut processor = GuestProcessor::start(
        module.clone(),
        GuestSettings::new(metric, ConfigNode::parse("config", "{}", &ConfigWarnings::default())?),
    )?;
    let lines: String = (0..BATCH)
        .map(|n| format!("{metric},cluster=c1,hostname=n{n},type=node,unit=kB value={n}i 1700000000\n"))
        .collect();
    let mut table = SeriesTable::default();
    let mut input = Batch::default();
    let mut batch = Batch::default();
    ensure!(LineReader::default().read_all(lines.as_bytes(), 0, &mut table, &mut input).is_empty());
    let mut send = move || {
        batch.copy_from(&input);
        processor.process(&mut batch, &mut table, &mut Vec::new());
        assert_eq!((batch.len(), processor.statistics().failed), (BATCH, 0));
    };
    send();
    Ok(send)
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let modules = ModuleRegistry::new(bench.surroundings(Path::new("/")));
    let guests = LANGUAGES.into_iter().map(|language| build(bench, &modules, language)).collect::<Result<Vec<_>>>()?;
    for (tier, metric, times) in TIERS {
        let mut senders = guests.iter().map(|module| sender(module, metric)).collect::<Result<Vec<_>>>()?;
        let [rust, c, go, python, js] = &mut senders[..] else { continue };
        let costs = cpu_of_each(times, [rust, c, go, python, js]);
        for ((language, _), cost) in LANGUAGES.into_iter().zip(costs) {
            bench.report(&format!("{tier}, {language}: CPU per message"), cost * 1e9 / BATCH as f64, "ns", None);
        }
        if tier == "plan" {
            bench.report("plan, python", costs[3] / costs[0], "x rust", Some(1.2));
        }
    }
    Ok(())
}
