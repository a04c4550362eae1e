//! The benchmarks. Each figure is a ratio within one run: `cargo xtask bench [NAME]`.

mod allocations;
mod daemon;
mod databases;
mod guests;
mod languages;
mod measure;
mod native;
mod process;
mod relay;
mod slurm;
mod store;
mod swap;

use anyhow::{Result, bail};

use crate::measure::Bench;

type Benchmark = fn(&mut Bench) -> Result<()>;

const BENCHMARKS: [(&str, Benchmark); 9] = [
    ("process", process::run),
    ("aggregates", guests::aggregates),
    ("collectors", guests::collectors),
    ("native", native::run),
    ("languages", languages::run),
    ("relay", relay::run),
    ("slurm", slurm::run),
    ("store", store::run),
    ("swap", swap::run),
];

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    if let Some(unknown) = wanted.iter().find(|name| BENCHMARKS.iter().all(|known| known.0 != *name)) {
        bail!("unknown benchmark {unknown}; choose from {}", BENCHMARKS.map(|known| known.0).join(", "));
    }
    let mut bench = Bench::new()?;
    for (name, run) in BENCHMARKS.iter().filter(|known| wanted.is_empty() || wanted.iter().any(|name| name == known.0))
    {
        println!("\n## {name}\n");
        run(&mut bench)?;
    }
    bench.finish()
}
