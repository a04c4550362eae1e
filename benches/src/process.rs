//! Measures `runtime process` on the standard workload, beside mawk.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_pipeline::{LineProtocolFilter, ModuleRegistry, ProcessorChain};

use crate::allocations;
use crate::measure::{ResourceUsage, median_usages, run_and_measure};
use crate::run::{BenchmarkRun, RuntimeBuild};
use crate::workload::{
    NODE_LINES, NewSeriesKind, STANDARD_NODES, STANDARD_RULES, generator_command, write_standard_file,
};

/// The number of intervals in the input file.
pub(crate) const INTERVALS: usize = 100;

/// The number of lines in the input file.
const LINES: usize = STANDARD_NODES * NODE_LINES * INTERVALS;

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    let input = bench.path("standard.lp");
    write_standard_file(&input, INTERVALS)?;

    let compiling = run_and_measure(command_with_rules(bench, &bench.this_build)?.arg("/dev/null"))?;

    let mawk = mawk_command(&input);
    let mut without_rules = bench.runtime();
    without_rules.arg("process").arg(&input);
    let mut with_rules = command_with_rules(bench, &bench.this_build)?;
    with_rules.arg(&input);
    let [mawk, without_rules, with_rules] = median_usages([mawk, without_rules, with_rules])?;

    let mawk_cpu = mawk.cpu_seconds;
    bench.report("mawk, CPU per line", mawk_cpu * 1e9 / LINES as f64, "ns", None);
    bench.report("without rules, CPU", without_rules.cpu_seconds / mawk_cpu, "x mawk", Some(1.0));
    bench.report("ten rules, planning included, CPU", with_rules.cpu_seconds / mawk_cpu, "x mawk", Some(2.0));
    bench.report(
        "compiling the rules guest into an empty cache, CPU",
        compiling.cpu_seconds / mawk_cpu,
        "x mawk",
        None,
    );

    let allocations = allocations_per_line(bench, &input, None)?;
    bench.report("allocations per line of a known series, without rules", allocations, "", Some(0.01));
    let rules = ConfigNode::parse("rules.json", STANDARD_RULES, &ConfigWarnings::default())?;
    let allocations = allocations_per_line(bench, &input, Some(&rules))?;
    bench.report("allocations per line of a known series, ten rules", allocations, "", Some(0.01));

    bench.report("ten rules, peak memory", with_rules.peak_mib, "MiB", Some(64.0));
    let longer = measure_ten_times_the_intervals(bench)?;
    bench.report("the same at ten times the intervals", longer.peak_mib / with_rules.peak_mib, "x", Some(1.1));

    measure_million_series(bench)?;

    for kind in NewSeriesKind::ALL {
        let few = measure_new_series(bench, kind, LINES / 2)?;
        let many = measure_new_series(bench, kind, 2 * LINES)?;
        bench.report(&format!("{kind}, CPU per line"), many.cpu_seconds * 1e9 / (2 * LINES) as f64, "ns", None);
        bench.report(&format!("{kind}, peak memory at a million lines"), few.peak_mib, "MiB", None);
        bench.report("the same at four million", many.peak_mib / few.peak_mib, "x", Some(1.1));
    }
    Ok(())
}

/// Writes the standard rules to a file, and returns a `runtime process` command that applies them.
pub(crate) fn command_with_rules(bench: &BenchmarkRun, build: &RuntimeBuild) -> Result<Command> {
    let rules_path = bench.path("rules.json");
    std::fs::write(&rules_path, STANDARD_RULES)?;

    let mut command = build.command();
    command.args(["process", "--rules"]).arg(rules_path);
    Ok(command)
}

/// Measures the rules on a longer workload, which comes through a pipe because its file would have two gigabytes.
fn measure_ten_times_the_intervals(bench: &BenchmarkRun) -> Result<ResourceUsage> {
    let mut generator = generator_command(STANDARD_NODES, 10 * INTERVALS).stdout(Stdio::piped()).spawn()?;
    let pipe = generator.stdout.take().context("no pipe")?;
    let usage = run_and_measure(command_with_rules(bench, &bench.this_build)?.stdin(pipe));
    ensure!(generator.wait()?.success());
    usage
}

/// Measures the rules on three intervals of a million series, beside mawk.
fn measure_million_series(bench: &mut BenchmarkRun) -> Result<()> {
    let path = bench.path("million.lp");
    let intervals = 3;
    ensure!(generator_command(1_000_000 / NODE_LINES, intervals).stdout(File::create(&path)?).status()?.success());

    let mut with_rules = command_with_rules(bench, &bench.this_build)?;
    with_rules.arg(&path);
    let [mawk, with_rules] = median_usages([mawk_command(&path), with_rules])?;
    let ratio = with_rules.cpu_seconds / mawk.cpu_seconds;
    bench.report("ten rules, three intervals of a million series, CPU", ratio, "x mawk", Some(8.0));
    bench.report("the same, peak memory", with_rules.peak_mib, "MiB", Some(250.0));
    Ok(())
}

/// Returns the command that `runtime process` is compared with.
fn mawk_command(input: &Path) -> Command {
    let mut mawk = Command::new("mawk");
    mawk.arg("{print $1, $2, $3}").arg(input);
    mawk
}

/// Measures the rules on a file in which every line belongs to a new series.
fn measure_new_series(bench: &BenchmarkRun, kind: NewSeriesKind, lines: usize) -> Result<ResourceUsage> {
    let path = bench.path("new.lp");
    let mut file = BufWriter::new(File::create(&path)?);
    for number in 0..lines {
        file.write_all(kind.line(number).as_bytes())?;
    }
    file.flush()?;

    run_and_measure(command_with_rules(bench, &bench.this_build)?.arg(path))
}

/// Returns the allocations per line of the filter that `runtime process` runs, over the last tenth of the file.
/// By then the rules have made nearly every output series, including those that only some values lead to.
fn allocations_per_line(bench: &BenchmarkRun, input: &Path, rules: Option<&ConfigNode>) -> Result<f64> {
    let chain = ProcessorChain::read("rules", rules, &ModuleRegistry::new(bench.process_context(Path::new("/"))))?;
    let mut filter = LineProtocolFilter::new(Default::default(), chain, Default::default(), None);
    let mut file = File::open(input)?;
    let mut piece = vec![0; LineProtocolFilter::PIECE_BYTES];
    let mut output = Vec::new();

    let mut lines = 0;
    let mut lines_before = 0;
    let mut allocations_before = 0;
    while let length @ 1.. = file.read(&mut piece)? {
        if lines < LINES / 10 * 9 {
            lines_before = lines;
            allocations_before = allocations::count();
        }
        output.clear();
        ensure!(filter.feed(&piece[..length], &mut output).is_empty());
        lines += memchr::memchr_iter(b'\n', &piece[..length]).count();
    }
    Ok((allocations::count() - allocations_before) as f64 / (lines - lines_before) as f64)
}
