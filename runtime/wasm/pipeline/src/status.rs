//! Shows the counters of a guest (a running WebAssembly module) to the operator, in a status and in the log.

use ccrt_api::{OWN_COUNTER_PREFIX, PartKind, PartStatus};
use ccrt_rollout::{ModuleInstance, RunningGuest};
use ccrt_sandbox::{GuestKind, GuestStatistics};

/// Returns the health and the counters of `instance`, under `name`. The counter `time` is in nanoseconds, and `version`
/// is 0 if no upload runs.
pub fn guest_status<G: RunningGuest>(name: &str, instance: &ModuleInstance<G>) -> PartStatus {
    let statistics = instance.statistics();
    let counts = [
        ("received", statistics.received),
        ("dropped", statistics.dropped),
        ("failed", statistics.failed),
        ("faults", statistics.faults),
        ("denied", statistics.denied),
        ("time", statistics.busy.as_nanos() as u64),
        ("memory_bytes", statistics.memory as u64),
        ("version", instance.version().unwrap_or(0)),
    ];
    let failure = match instance.failure() {
        Some(failure) => Some(failure.to_owned()),
        None if statistics.is_suspended => Some("it is suspended after repeated faults".to_owned()),
        None => None,
    };
    let mut status = PartStatus::new(PartKind::Guest, name, failure, counts);
    if G::KIND == GuestKind::Aggregator {
        status.counts.extend([("late".into(), statistics.late), ("early".into(), statistics.early)]);
    }
    for (counter, count) in statistics.counters {
        status.counts.insert(format!("{OWN_COUNTER_PREFIX}{counter}"), count);
    }
    status
}

/// Adds the statuses of a replica's guests to those of its chain's guests, which are in the same order.
///
/// An instance takes up an upload only with its next batch, so the version is that of the instance with the highest.
pub fn add_guest_statuses(statuses: &mut [PartStatus], of_replica: &[PartStatus]) {
    for (status, other) in statuses.iter_mut().zip(of_replica) {
        let version = status.count("version").max(other.count("version"));
        status.add(other);
        status.counts.insert("version".into(), version);
    }
}

/// Logs the denied calls and the guest's own counters, at the end of the life of the module `name`.
pub fn log_guest_counters(name: &str, statistics: &GuestStatistics) {
    if statistics.denied > 0 {
        tracing::warn!("module {name}: {} calls were denied", statistics.denied);
    }
    for (counter, count) in &statistics.counters {
        tracing::info!("module {name}: {counter} = {count}");
    }
    tracing::debug!("module {name}: {statistics:?}");
}
