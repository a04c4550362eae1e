//! The benchmarks. Each figure is a ratio within one run: `cargo xtask bench [NAME]`.

mod allocations;
mod daemon;
mod databases;
mod guests;
mod languages;
mod measure;
mod native;
mod peers;
mod process;
mod relay;
mod running;
mod server;
mod slurm;
mod store;
mod swap;
mod workload;

use anyhow::{Result, bail};

use crate::measure::Bench;

type Benchmark = fn(&mut Bench) -> Result<()>;

/// Each word of a name selects it.
const BENCHMARKS: [(&str, Benchmark); 18] = [
    ("peers standard", peers::relaying::standard),
    ("peers million", peers::relaying::a_million_series),
    ("peers flood", peers::relaying::flood),
    ("peers idle", peers::idle::run),
    ("peers telegraf", peers::telegraf::run),
    ("peers threads", peers::threads::run),
    ("peers store", store::ingest),
    ("process", process::run),
    ("aggregates", guests::aggregates),
    ("collectors", guests::collectors),
    ("native", native::run),
    ("languages", languages::run),
    ("relay", relay::run),
    ("slurm", slurm::run),
    ("store", store::run),
    ("swap", swap::run),
    ("server jobs", server::jobs::run),
    ("server pages", server::pages::run),
];

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let words = || BENCHMARKS.iter().flat_map(|known| known.0.split(' '));
    if let Some(unknown) = wanted.iter().find(|name| words().all(|word| word != *name)) {
        bail!("unknown benchmark {unknown}; choose a word of {}", BENCHMARKS.map(|known| known.0).join(", "));
    }
    let is_wanted = |name: &str| wanted.is_empty() || name.split(' ').any(|word| wanted.iter().any(|one| one == word));
    let mut bench = Bench::new()?;
    for (name, run) in BENCHMARKS.iter().filter(|known| is_wanted(known.0)) {
        println!("\n## {name}\n");
        run(&mut bench)?;
    }
    bench.finish()
}
