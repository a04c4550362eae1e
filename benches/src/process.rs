//! `runtime process` on the standard workload, beside mawk.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_pipeline::{LineProtocolFilter, ModuleRegistry, ProcessorChain};

use crate::allocations;
use crate::measure::{Bench, Usage, compare, usage};
use crate::workload::{RULES, STANDARD_NODES, generator, line_of_new_series};

const LINES: usize = 2_000_000;

fn with_rules(bench: &Bench) -> Command {
    let mut command = bench.runtime();
    command.args(["process", "--rules"]).arg(bench.path("rules.json"));
    command
}

fn on(mut command: Command, input: &Path) -> Command {
    command.arg(input);
    command
}

pub(crate) fn run(bench: &mut Bench) -> Result<()> {
    let input = bench.path("standard.lp");
    std::fs::write(bench.path("rules.json"), RULES)?;
    ensure!(
        generator(STANDARD_NODES, 100).stdout(File::create(&input)?).status().context("can't run python3")?.success()
    );

    let compiling = usage(&mut on(with_rules(bench), Path::new("/dev/null")))?;
    let mut mawk = Command::new("mawk");
    let mut bare = bench.runtime();
    mawk.arg("{print $1, $2, $3}");
    bare.arg("process");
    let [mawk, bare, rules] = compare([mawk, bare, with_rules(bench)].map(|command| on(command, &input)))?;
    bench.report("mawk, CPU per line", mawk.cpu * 1e9 / LINES as f64, "ns", None);
    bench.report("without rules, CPU", bare.cpu / mawk.cpu, "x mawk", Some(1.0));
    bench.report("ten rules, planning included, CPU", rules.cpu / mawk.cpu, "x mawk", Some(2.0));
    bench.report("compiling the rules guest into an empty cache, CPU", compiling.cpu / mawk.cpu, "x mawk", None);
    bench.report(
        "allocations per line of a known series, without rules",
        allocations_per_line(bench, &input, false)?,
        "",
        Some(0.01),
    );
    bench.report(
        "allocations per line of a known series, ten rules",
        allocations_per_line(bench, &input, true)?,
        "",
        Some(0.01),
    );
    bench.report("ten rules, peak memory", rules.peak_mib, "MiB", Some(64.0));
    let longer = ten_times_the_intervals(bench)?;
    bench.report("the same at ten times the intervals", longer.peak_mib / rules.peak_mib, "x", Some(1.1));

    let few = usage(&mut on(with_rules(bench), &all_new(bench, LINES / 2)?))?;
    let many = usage(&mut on(with_rules(bench), &all_new(bench, 2 * LINES)?))?;
    bench.report("every line a new series, CPU per line", many.cpu * 1e9 / (2 * LINES) as f64, "ns", None);
    bench.report("every line a new series, peak memory at a million lines", few.peak_mib, "MiB", None);
    bench.report("the same at four million", many.peak_mib / few.peak_mib, "x", Some(1.1));
    Ok(())
}

/// Through a pipe, since the file would have two gigabytes.
fn ten_times_the_intervals(bench: &Bench) -> Result<Usage> {
    let mut python = generator(STANDARD_NODES, 1000).stdout(Stdio::piped()).spawn()?;
    let measured = usage(with_rules(bench).stdin(python.stdout.take().context("no pipe")?));
    ensure!(python.wait()?.success());
    measured
}

fn all_new(bench: &Bench, lines: usize) -> Result<PathBuf> {
    let path = bench.path("new.lp");
    let mut file = BufWriter::new(File::create(&path)?);
    for number in 0..lines {
        file.write_all(line_of_new_series(number).as_bytes())?;
    }
    Ok(file.flush().map(|()| path)?)
}

/// Over the last tenth of the file, in the filter that `runtime process` runs. By then nearly
/// every series has also had each of the outcomes that its values lead to.
fn allocations_per_line(bench: &Bench, input: &Path, with_rules: bool) -> Result<f64> {
    let rules = with_rules.then(|| ConfigNode::parse("rules.json", RULES, &ConfigWarnings::default())).transpose()?;
    let chain =
        ProcessorChain::read("rules", rules.as_ref(), &ModuleRegistry::new(bench.surroundings(Path::new("/"))))?;
    let mut filter = LineProtocolFilter::new(Default::default(), chain, Default::default(), None);
    let mut file = File::open(input)?;
    let mut piece = vec![0; LineProtocolFilter::PIECE_BYTES];
    let mut output = Vec::new();
    let mut lines = 0;
    let mut start = (0, 0);
    while let length @ 1.. = file.read(&mut piece)? {
        if lines < LINES / 10 * 9 {
            start = (lines, allocations::so_far());
        }
        output.clear();
        ensure!(filter.feed(&piece[..length], &mut output).is_empty());
        lines += piece[..length].iter().filter(|&&byte| byte == b'\n').count();
    }
    Ok((allocations::so_far() - start.1) as f64 / (lines - start.0) as f64)
}
