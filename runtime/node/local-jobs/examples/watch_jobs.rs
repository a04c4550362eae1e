//! Prints the table `jobs` whenever it changes, and at the end what a refresh has cost.
//!
//! `cargo run --release -p ccrt-local-jobs --example watch_jobs SECONDS [ROOT]`

use std::time::Duration;

use ccrt_local_jobs::LocalJobReader;
use ccrt_system::Host;
use rustix::time::{ClockId, clock_gettime};

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let seconds = arguments.next().and_then(|text| text.parse().ok()).unwrap_or(10);
    let host = Host::new(arguments.next().unwrap_or_else(|| "/".to_owned()));
    let mut reader = LocalJobReader::new(host.root(), host.hwthreads());

    let mut costs = Vec::new();
    for second in 0..=seconds {
        let before = cpu_time();
        let table = reader.refresh();
        costs.push(cpu_time() - before);
        if let Some(table) = table {
            println!("after {second} s: {:?}", table.rows.to_sorted());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    let later = &costs[costs.len() / 2..];
    let mean = later.iter().sum::<Duration>() / later.len() as u32;
    println!("CPU time: {:?} for the first refresh, and on average {mean:?} in the second half", costs[0]);
}
