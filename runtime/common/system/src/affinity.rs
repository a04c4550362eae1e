//! Where the process runs.

use std::io;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Keeps this thread, and the threads and programs that it starts, on these hardware threads.
/// Returns those of them that this node doesn't offer.
pub fn pin_to(cpus: &[usize]) -> io::Result<Vec<usize>> {
    let mut wanted = CpuSet::new();
    for &cpu in cpus.iter().filter(|&&cpu| cpu < CpuSet::MAX_CPU) {
        wanted.set(cpu);
    }
    sched_setaffinity(None, &wanted).map_err(|_| io::Error::other("this node offers none of them"))?;
    let granted = sched_getaffinity(None)?;
    Ok(cpus.iter().copied().filter(|&cpu| cpu >= CpuSet::MAX_CPU || !granted.is_set(cpu)).collect())
}
