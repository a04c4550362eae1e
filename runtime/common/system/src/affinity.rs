//! Restricts the process to some of the node's hardware threads.

use std::io;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Keeps the calling thread, and the threads and programs that it starts later, on the hardware threads `cpus`.
///
/// Returns those of `cpus` that this node doesn't offer. It is an error if the node offers none of them.
pub fn pin_to_cpus(cpus: &[usize]) -> io::Result<Vec<usize>> {
    let mut wanted = CpuSet::new();
    for &cpu in cpus {
        if cpu < CpuSet::MAX_CPU {
            wanted.set(cpu);
        }
    }
    sched_setaffinity(None, &wanted).map_err(|_| io::Error::other("this node offers none of them"))?;

    let granted = sched_getaffinity(None)?;
    Ok(cpus.iter().copied().filter(|&cpu| cpu >= CpuSet::MAX_CPU || !granted.is_set(cpu)).collect())
}
