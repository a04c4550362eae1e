//! The benchmarks, which `cargo xtask bench [NAME]` runs. Each compares programs or workloads within one run.

mod allocations;
mod first_guest;
mod guests;
mod http_client;
mod idle_process;
mod isolation;
mod languages;
mod measure;
mod mock_database;
mod native;
mod peers;
mod process;
mod relay;
mod relay_process;
mod release;
mod run;
mod running_process;
mod server;
mod slurm;
mod store;
mod support;
mod swap;
mod tables;
mod workload;

use anyhow::{Result, bail};

use crate::run::BenchmarkRun;

/// A function that runs one benchmark and reports its figures.
type BenchmarkFunction = fn(&mut BenchmarkRun) -> Result<()>;

/// The benchmarks with their names. Each word of a name selects the benchmark.
const BENCHMARKS: &[(&str, BenchmarkFunction)] = &[
    ("peers standard", peers::relaying::standard_workload),
    ("peers start", peers::relaying::from_the_start),
    ("peers million", peers::relaying::million_series),
    ("peers flood", peers::relaying::flood_of_new_series),
    ("peers idle", peers::idle::run),
    ("peers telegraf", peers::telegraf::run),
    ("peers threads", peers::threads::run),
    ("peers store", store::ingest::compare_with_peers),
    ("process", process::run),
    ("aggregates", guests::aggregates),
    ("collectors", guests::collectors),
    ("native", native::run),
    ("languages", languages::run),
    ("first-guest", first_guest::run),
    ("relay", relay::run),
    ("isolation", isolation::run),
    ("slurm", slurm::run),
    ("store", store::run),
    ("swap", swap::run),
    ("tables lookup", tables::changing_table),
    ("tables job-tags", tables::idle_job_tags),
    ("server jobs", server::jobs::run),
    ("server pages", server::pages::run),
    ("release", release::run),
];

fn main() -> Result<()> {
    let wanted_words: Vec<String> = std::env::args().skip(1).collect();
    let names: Vec<_> = BENCHMARKS.iter().map(|&(name, _)| name).collect();
    for word in &wanted_words {
        if !names.iter().any(|name| has_word(name, word)) {
            bail!("unknown benchmark {word}; choose a word of {}", names.join(", "));
        }
    }

    let mut bench = BenchmarkRun::new()?;
    for &(name, benchmark) in BENCHMARKS {
        if wanted_words.is_empty() || wanted_words.iter().any(|word| has_word(name, word)) {
            println!("\n## {name}\n");
            benchmark(&mut bench)?;
        }
    }
    bench.finish()
}

fn has_word(name: &str, word: &str) -> bool {
    name.split(' ').any(|part| part == word)
}
