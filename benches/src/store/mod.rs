//! Measures the metric store beside VictoriaMetrics and cc-metric-store: ingest, growth, restarts and queries.
//!
//! cc-metric-store is ClusterCockpit's time series database.

pub(crate) mod ingest;
pub(crate) mod process;
mod real_jobs;

use std::path::Path;

use anyhow::Result;

use crate::run::BenchmarkRun;

pub(crate) fn run(bench: &mut BenchmarkRun) -> Result<()> {
    ingest::measure_restart_after_kill(bench)?;
    ingest::measure_growth(bench)?;
    match std::env::var_os("CCRT_COMPAT_DATA") {
        Some(data) => real_jobs::run(bench, &Path::new(&data).join("job-archive"))?,
        None => println!("skipped: without CCRT_COMPAT_DATA there are no jobs to compress and query"),
    }
    Ok(())
}

/// Returns the time of the first sample, in Unix seconds. It is 25 hours ago, so that a day of samples is in the past.
fn first_sample_time() -> usize {
    (ccrt_system::now() / 1_000_000_000) as usize - 25 * 3600
}

/// Returns the size of the files that are directly in `folder`.
fn bytes_in(folder: &Path) -> Result<f64> {
    let mut bytes = 0;
    for file in folder.read_dir()? {
        bytes += file?.metadata()?.len();
    }
    Ok(bytes as f64)
}
