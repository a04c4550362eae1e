//! Measures what tables cost: a plan that reads a table whose file keeps changing, and `job_tags` on an idle node.
//!
//! A plan is a module's decision for all messages of a series. A relay is an agent that receives lines and sends them on.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use crate::idle_process::{
    IdleProcess, compile_idle_rules, measure_idle_work, with_idle_config, write_edited_idle_config, write_idle_config,
};
use crate::languages::build_guest;
use crate::measure::median;
use crate::relay_process::RelayProcess;
use crate::run::BenchmarkRun;
use crate::workload::{REQUEST_LINES, STANDARD_NODES, WorkloadBody, count_lines, standard_bodies};

const TABLE_ROWS: usize = 10_000;

/// The number of seconds, and so of changes to the table, in one measurement.
const MEASURED_SECONDS: usize = 20;

/// The intervals of the standard workload that each relay gets in a second, each with a label. Five are as many lines as
/// 5,000 nodes send with an interval of ten seconds.
const LOADS: [(usize, &str); 2] = [(25, "500,000 lines a second"), (5, "100,000 lines a second")];

/// The number of idle agents with and without `job_tags`. Their median counts.
const IDLE_AGENTS: usize = 3;

/// Compares two relays that run the same Python plan. One reads the racks from a table, in which the row of one of the
/// workload's hosts changes each second.
pub(crate) fn changing_table(bench: &mut BenchmarkRun) -> Result<()> {
    let guest = build_guest(bench, "python", "guest.py", Path::new("guests/table_plan.py"))?;
    let file = bench.path("racks.csv");
    let mut changes = 0;
    write_table(&file, changes)?;
    let start_relay = |table: Option<&str>| {
        RelayProcess::start_edited(bench, bench.runtime(), |config| {
            config["modules"] = json!({"m": {"path": guest, "config": {"table": table}}});
            config["router"] = json!({"process_messages": {"modules": ["m"]}});
            if let Some(table) = table {
                config["tables"] = json!({table: {"file": file, "key": "hostname"}});
                config["modules"]["m"]["grants"] = json!({"tables": [table]});
            }
        })
    };
    let relays = [start_relay(None)?, start_relay(Some("racks"))?];

    for (intervals, label) in LOADS {
        let bodies = bodies_without_drops(intervals)?;
        let mut cpu_before = Vec::new();
        for relay in &relays {
            relay.forward(&bodies)?;
            cpu_before.push(relay.process.cpu_seconds()?);
        }
        for _ in 0..MEASURED_SECONDS {
            let began = Instant::now();
            changes += 1;
            write_table(&file, changes)?;
            for relay in &relays {
                relay.forward(&bodies)?;
            }
            std::thread::sleep(Duration::from_secs(1).saturating_sub(began.elapsed()));
        }
        let without_table = relays[0].process.cpu_seconds()? - cpu_before[0];
        let with_table = relays[1].process.cpu_seconds()? - cpu_before[1];

        let output = relays[1].output_for(&bodies_without_drops(1)?)?;
        ensure!(output.contains(&format!("rack=moved{changes},")), "the relay hasn't followed the table");
        let lines = count_lines(&bodies) * MEASURED_SECONDS;
        bench.report(&format!("{label}: a line without a table"), without_table / lines as f64 * 1e9, "ns", None);
        bench.report(&format!("{label}: CPU with the table"), with_table / without_table, "x", Some(1.5));
    }
    Ok(())
}

fn bodies_without_drops(intervals: usize) -> Result<Vec<WorkloadBody>> {
    let mut bodies = standard_bodies(STANDARD_NODES, intervals, REQUEST_LINES)?;
    for body in &mut bodies {
        body.kept_lines = body.lines;
    }
    Ok(bodies)
}

/// Replaces the table's file. After `changes` changes, that many of the workload's hosts are in another rack.
fn write_table(file: &Path, changes: usize) -> Result<()> {
    let mut text = "hostname,rack\n".to_owned();
    for node in 1..=TABLE_ROWS {
        let rack = if node <= changes { format!("moved{node}") } else { format!("r{}", node / 32) };
        text += &format!("n{node:04},{rack}\n");
    }
    let unfinished = file.with_extension("new");
    std::fs::write(&unfinished, text)?;
    Ok(std::fs::rename(unfinished, file)?)
}

/// Compares idle agents on this machine with and without `job_tags`.
pub(crate) fn idle_job_tags(bench: &mut BenchmarkRun) -> Result<()> {
    write_idle_config(bench)?;
    write_edited_idle_config(bench, "job-tags.json", |config| {
        config["router"]["process_messages"]["job_tags"] = json!(["jobid", "user"]);
    })?;
    compile_idle_rules(bench, &bench.this_build)?;

    let mut agents = Vec::new();
    for number in 0..IDLE_AGENTS {
        agents.push(IdleProcess::start(bench, &format!("plain-{number}"), with_idle_config(bench.runtime()))?);
        let mut with_job_tags = bench.runtime();
        with_job_tags.args(["-config", "job-tags.json"]);
        agents.push(IdleProcess::start(bench, &format!("job-tags-{number}"), with_job_tags)?);
    }
    let work = measure_idle_work(&agents.iter().collect::<Vec<_>>())?;
    let [plain, with_job_tags] =
        [0, 1].map(|first| median(work.iter().skip(first).step_by(2).map(|work| work.cpu_seconds).collect()));
    bench.report("the idle agent's CPU with job_tags", with_job_tags / plain, "x", Some(1.25));
    Ok(())
}
