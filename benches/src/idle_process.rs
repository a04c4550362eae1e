//! Runs agents that do nothing but read `/proc` each second, and measures their CPU.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::measure::run_and_measure;
use crate::run::{BenchmarkRun, RuntimeBuild};
use crate::running_process::MeasuredProcess;

/// The time for which the agents run before the measurement begins.
const WARM_UP: Duration = Duration::from_secs(10);

/// The length of the measurement.
pub(crate) const MEASURED_SECONDS: usize = 60;

/// The value of the tag that the benchmark's only rule adds to every line, by which the printed lines are counted.
const RULE_MARK: &str = "ruled";

/// A running agent whose idle cost is measured: ccrt, or a program that ccrt is compared with. It prints to a file.
pub(crate) struct IdleProcess {
    pub(crate) process: MeasuredProcess,
    output_path: PathBuf,
}

/// The CPU time that an idle agent has used during some period, and the amount that it has printed.
#[derive(Debug)]
pub(crate) struct IdleWork {
    pub(crate) cpu_seconds: f64,
    /// The number of printed lines that the rule has marked.
    pub(crate) lines: usize,
}

impl IdleProcess {
    /// Starts `program` in the scratch folder. `name` must be unique, since it names the output file.
    pub(crate) fn start(bench: &BenchmarkRun, name: &str, mut program: Command) -> Result<Self> {
        let output_path = bench.path(&format!("{name}.out"));
        program.current_dir(bench.path("")).stdout(File::create(&output_path)?).stderr(Stdio::null());
        Ok(Self { process: MeasuredProcess::start(&mut program)?, output_path })
    }

    fn work_since_start(&self) -> Result<IdleWork> {
        let cpu_seconds = self.process.cpu_seconds()?;
        let lines = fs::read_to_string(&self.output_path)?.matches(RULE_MARK).count();
        Ok(IdleWork { cpu_seconds, lines })
    }
}

/// Writes the configuration of six collectors and a rule, which ccrt and cc-metric-collector both read.
pub(crate) fn write_idle_config(bench: &BenchmarkRun) -> Result<()> {
    let config = json!({
        "main": {"interval": "1s", "duration": "1s"},
        "collectors": {
            "cpustat": {}, "memstat": {}, "loadavg": {}, "diskstat": {}, "iostat": {},
            "netstat": {"include_devices": ["lo"], "send_derived_values": true},
        },
        "receivers": {},
        "router": {"process_messages": {"add_tags_if": [{"if": "true", "key": "cluster", "value": RULE_MARK}]}},
        "sinks": {"out": {"type": "stdout"}},
    });
    fs::write(bench.path("idle.json"), config.to_string())?;
    Ok(())
}

/// Writes the file `name` with the configuration of [`write_idle_config`], after `edit` has changed it.
pub(crate) fn write_edited_idle_config(bench: &BenchmarkRun, name: &str, edit: impl FnOnce(&mut Value)) -> Result<()> {
    let mut config = serde_json::from_slice(&fs::read(bench.path("idle.json"))?)?;
    edit(&mut config);
    Ok(fs::write(bench.path(name), config.to_string())?)
}

/// Adds the arguments that make `program` read the file of [`write_idle_config`].
pub(crate) fn with_idle_config(mut program: Command) -> Command {
    program.args(["-config", "idle.json"]);
    program
}

/// Runs the idle configuration once, so that the build's cache holds the compiled rules.
pub(crate) fn compile_idle_rules(bench: &BenchmarkRun, build: &RuntimeBuild) -> Result<()> {
    run_and_measure(with_idle_config(build.command()).arg("-once").current_dir(bench.path("")))?;
    Ok(())
}

/// Lets the agents warm up, and returns each agent's work in the following [`MEASURED_SECONDS`].
pub(crate) fn measure_idle_work(agents: &[&IdleProcess]) -> Result<Vec<IdleWork>> {
    std::thread::sleep(WARM_UP);
    let work_before = agents.iter().map(|agent| agent.work_since_start()).collect::<Result<Vec<_>>>()?;
    std::thread::sleep(Duration::from_secs(MEASURED_SECONDS as u64));

    let mut work = Vec::new();
    for (agent, before) in agents.iter().zip(work_before) {
        let after = agent.work_since_start()?;
        work.push(IdleWork { cpu_seconds: after.cpu_seconds - before.cpu_seconds, lines: after.lines - before.lines });
    }
    ensure!(work.iter().all(|one| one.lines > 10 * MEASURED_SECONDS), "a program has printed too little: {work:?}");
    Ok(work)
}
