//! Compares this build with the baseline, another build of ccrt, to show what a refactoring or a release costs.
//!
//! Every figure is this build's cost divided by the baseline's. The machine may be noisy, so the builds take turns.
//! A round is one turn of each build. Every round has new processes, because the place where a process's memory
//! happens to lie affects its speed.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;

use crate::idle_process::{IdleProcess, compile_idle_rules, measure_idle_work, with_idle_config, write_idle_config};
use crate::measure::{ROUNDS, median, run_and_measure};
use crate::process::{self, command_with_rules};
use crate::relay_process::RelayProcess;
use crate::run::{BenchmarkRun, RuntimeBuild};
use crate::store::ingest::{self, start_and_fill};
use crate::store::process::StoreProgram;
use crate::workload::{NODE_LINES, REQUEST_LINES, STANDARD_NODES, standard_bodies, write_standard_file};

/// The environment variable that holds the path of the baseline's `runtime`.
const BASELINE_VARIABLE: &str = "CCRT_BENCH_BASELINE";

/// The largest ratio that meets the target.
const MAX_COST_RATIO: f64 = 1.05;

/// The number of rounds for every workload but the store. The store has fewer, because its rounds take long.
const SHORT_ROUNDS: usize = 11;

/// The index of this build in each array of two.
const THIS_BUILD: usize = 0;

/// The index of the baseline in each array of two.
const BASELINE: usize = 1;

/// The costs of both builds on one workload, with one value for each round.
#[derive(Default)]
struct BuildCosts {
    by_build: [Vec<f64>; 2],
}

impl BuildCosts {
    fn record(&mut self, build_index: usize, cost: f64) {
        self.by_build[build_index].push(cost);
    }

    /// Returns the median of the rounds' ratios.
    ///
    /// The best rounds would mislead: a round now and then costs a third less, when its threads happen to share a core.
    fn median_ratio(&self) -> f64 {
        let pairs = self.by_build[THIS_BUILD].iter().zip(&self.by_build[BASELINE]);
        median(pairs.map(|(cost, baseline_cost)| cost / baseline_cost).collect())
    }
}

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let Some(baseline) = std::env::var_os(BASELINE_VARIABLE) else {
        println!("skipped: another build of ccrt, whose path {BASELINE_VARIABLE} can give");
        return Ok(());
    };
    let baseline = std::path::absolute(baseline)?;
    ensure!(baseline.is_file(), "{BASELINE_VARIABLE} names {}, which is not a file", baseline.display());

    let builds = [install(bench, "this-one", &bench.this_build.program)?, install(bench, "baseline", &baseline)?];
    compare_process(bench, &builds)?;
    compare_relay(bench, &builds)?;
    compare_idle_agent(bench, &builds)?;
    compare_store(bench, &builds)
}

/// Copies a build's program into the benchmark's folder, and gives it a state directory of its own.
///
/// The way in which a file was written decides how much of it the kernel maps at each page fault. So a binary that
/// comes straight from the linker has more resident memory than a copy of the same binary.
fn install(bench: &BenchmarkRun, name: &str, program: &Path) -> Result<RuntimeBuild> {
    let copy = bench.path(&format!("runtime-{name}"));
    std::fs::copy(program, &copy)?;
    Ok(RuntimeBuild { program: copy, state_directory: bench.path(&format!("state-of-{name}")) })
}

/// Returns the indexes of the builds in the order of their turns, which is reversed in every second round.
fn turn_order(round: usize) -> [usize; 2] {
    if round.is_multiple_of(2) { [THIS_BUILD, BASELINE] } else { [BASELINE, THIS_BUILD] }
}

fn report_ratio(bench: &mut BenchmarkRun, label: &str, ratio: f64) {
    bench.report(label, ratio, "x baseline", Some(MAX_COST_RATIO));
}

fn compare_process(bench: &mut BenchmarkRun, builds: &[RuntimeBuild; 2]) -> Result<()> {
    let input = bench.path("standard.lp");
    write_standard_file(&input, process::INTERVALS)?;

    // A build's first run compiles the rules into its cache.
    for build in builds {
        run_and_measure(command_with_rules(bench, build)?.arg("/dev/null"))?;
    }

    let mut cpu = BuildCosts::default();
    for round in 0..SHORT_ROUNDS {
        for index in turn_order(round) {
            let usage = run_and_measure(command_with_rules(bench, &builds[index])?.arg(&input))?;
            cpu.record(index, usage.cpu_seconds);
        }
    }
    report_ratio(bench, "runtime process with the ten rules, CPU", cpu.median_ratio());
    Ok(())
}

fn compare_relay(bench: &mut BenchmarkRun, builds: &[RuntimeBuild; 2]) -> Result<()> {
    const INTERVALS: usize = 20;
    const PASSES_PER_PROCESS: usize = 2;
    let large_bodies = standard_bodies(STANDARD_NODES, INTERVALS, REQUEST_LINES)?;
    let small_bodies = standard_bodies(STANDARD_NODES, INTERVALS, NODE_LINES)?;

    let mut large_cpu = BuildCosts::default();
    let mut small_cpu = BuildCosts::default();
    for round in 0..SHORT_ROUNDS {
        for index in turn_order(round) {
            // The first pass doesn't count, since the rules see each series for the first time.
            let relay = RelayProcess::start(bench, builds[index].command())?;
            relay.forward(&large_bodies)?;

            for _ in 0..PASSES_PER_PROCESS {
                large_cpu.record(index, relay.forward(&large_bodies)?);
                small_cpu.record(index, relay.forward(&small_bodies)?);
            }
        }
    }
    report_ratio(bench, "the relay, requests of 5,000 lines, CPU per line", large_cpu.median_ratio());
    report_ratio(bench, "the relay, requests of 200 lines, CPU per line", small_cpu.median_ratio());
    Ok(())
}

/// Compares idle agents. A measurement takes over a minute, so the agents of all rounds run at the same time.
fn compare_idle_agent(bench: &mut BenchmarkRun, builds: &[RuntimeBuild; 2]) -> Result<()> {
    write_idle_config(bench)?;
    let build_indexes: Vec<usize> = (0..SHORT_ROUNDS).flat_map(turn_order).collect();

    let mut commands = Vec::new();
    for (number, &index) in build_indexes.iter().enumerate() {
        let state_directory = bench.path(&format!("state-of-idle-{number}"));
        let build = RuntimeBuild { program: builds[index].program.clone(), state_directory };
        compile_idle_rules(bench, &build)?;
        commands.push(with_idle_config(build.command()));
    }

    let mut agents = Vec::new();
    for (number, command) in commands.into_iter().enumerate() {
        agents.push(IdleProcess::start(bench, &format!("idle-{number}"), command)?);
        // The starts are spread over the interval of a second, since an agent that wakes just after another finds warm caches.
        std::thread::sleep(Duration::from_secs(1) / build_indexes.len() as u32);
    }
    let work = measure_idle_work(&agents.iter().collect::<Vec<_>>())?;

    let mut cpu = BuildCosts::default();
    let mut memory = BuildCosts::default();
    for (number, &index) in build_indexes.iter().enumerate() {
        cpu.record(index, work[number].cpu_seconds);
        memory.record(index, agents[number].process.status_mib("VmRSS:")?);
    }
    report_ratio(bench, "the idle agent, CPU", cpu.median_ratio());
    report_ratio(bench, "the idle agent, resident memory", memory.median_ratio());
    Ok(())
}

fn compare_store(bench: &mut BenchmarkRun, builds: &[RuntimeBuild; 2]) -> Result<()> {
    let large_cpu = measure_ingest(bench, builds, ingest::MINUTES / 2, ingest::NODES_PER_REQUEST)?;
    report_ratio(bench, "the store, requests of 5,000 lines, CPU per line", large_cpu.median_ratio());

    let nodes_per_request = 1;
    let small_cpu = measure_ingest(bench, builds, ingest::MINUTES / 20, nodes_per_request)?;
    report_ratio(bench, "the store, requests of 200 lines, CPU per line", small_cpu.median_ratio());
    Ok(())
}

/// Returns the CPU seconds that each build's store needs to start, to take `minutes` of samples, and to stop.
fn measure_ingest(
    bench: &BenchmarkRun,
    builds: &[RuntimeBuild; 2],
    minutes: usize,
    nodes_per_request: usize,
) -> Result<BuildCosts> {
    let mut cpu = BuildCosts::default();
    for round in 0..ROUNDS {
        let order = turn_order(round);
        let programs = order.map(|index| (StoreProgram::Ccrt(builds[index].clone()), ingest::NODES));
        let stores = start_and_fill(bench, &programs, minutes, nodes_per_request)?;
        for (index, mut store) in order.into_iter().zip(stores) {
            cpu.record(index, store.process.stop(Signal::TERM)?);
        }
    }
    Ok(cpu)
}
