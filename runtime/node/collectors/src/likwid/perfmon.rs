//! The part of `likwid.h` that we call. It is the same from 5.2 to 5.5, and depends on no structure
//! beyond the first field of `CpuTopology`.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use std::ffi::{CStr, c_char, c_int};
use std::path::Path;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::{Deserialize, Serialize};

use crate::CollectError;
use crate::library::Library;

/// The library's state is global and has no locks, so the helper has one of these, on one thread.
pub(super) struct Perfmon {
    topology_init: unsafe extern "C" fn() -> c_int,
    /// Points to `numHWThreads`.
    get_cpu_topology: unsafe extern "C" fn() -> *const u32,
    hpm_mode: unsafe extern "C" fn(c_int),
    timer_init: unsafe extern "C" fn(),
    timer_get_cycle_clock: unsafe extern "C" fn() -> u64,
    init: unsafe extern "C" fn(c_int, *const c_int) -> c_int,
    add_event_set: unsafe extern "C" fn(*const c_char) -> c_int,
    setup_counters: unsafe extern "C" fn(c_int) -> c_int,
    start_counters: unsafe extern "C" fn() -> c_int,
    read_counters: unsafe extern "C" fn() -> c_int,
    stop_counters: unsafe extern "C" fn() -> c_int,
    get_last_result: unsafe extern "C" fn(c_int, c_int, c_int) -> f64,
    get_last_time_of_group: unsafe extern "C" fn(c_int) -> f64,
    finalize: unsafe extern "C" fn(),
}

/// What an event set counted.
#[derive(Serialize, Deserialize)]
pub(super) struct Counts {
    /// For each event, a count for each hardware thread. JSON turns one that is invalid into none.
    pub(super) events: Vec<Vec<Option<f64>>>,
    pub(super) seconds: f64,
    /// The frequency of the time-stamp counter, in Hz.
    pub(super) cycle_clock: f64,
}

/// The counters, from `perfmon_init` until they are given back.
pub(super) struct Session<'a> {
    perfmon: &'a Perfmon,
    threads: c_int,
    is_counting: bool,
}

impl Perfmon {
    /// Calls nothing in the library.
    pub(super) fn load(path: &Path) -> Result<Self, CollectError> {
        let library = Library::load(path)?;
        // SAFETY: The fields' types are those of the header.
        unsafe {
            Ok(Self {
                topology_init: library.function("topology_init")?,
                get_cpu_topology: library.function("get_cpuTopology")?,
                hpm_mode: library.function("HPMmode")?,
                timer_init: library.function("timer_init")?,
                timer_get_cycle_clock: library.function("timer_getCycleClock")?,
                init: library.function("perfmon_init")?,
                add_event_set: library.function("perfmon_addEventSet")?,
                setup_counters: library.function("perfmon_setupCounters")?,
                start_counters: library.function("perfmon_startCounters")?,
                read_counters: library.function("perfmon_readCounters")?,
                stop_counters: library.function("perfmon_stopCounters")?,
                get_last_result: library.function("perfmon_getLastResult")?,
                get_last_time_of_group: library.function("perfmon_getLastTimeOfGroup")?,
                finalize: library.function("perfmon_finalize")?,
            })
        }
    }

    /// How many hardware threads the library's tables have room for.
    pub(super) fn known_hwthreads(&mut self) -> Result<u32, CollectError> {
        // SAFETY: Neither call has preconditions. The topology is static, and set up by the first.
        unsafe {
            check("can't read the topology", (self.topology_init)())?;
            Ok((self.get_cpu_topology)().as_ref().map_or(0, |count| *count))
        }
    }

    /// Takes the counters of the hardware threads `ids`.
    pub(super) fn begin(&mut self, mode: Option<c_int>, ids: &[u32]) -> Result<Session<'_>, CollectError> {
        let _unpinned = Unpinned::onto(ids);
        let known = self.known_hwthreads()?;
        if let Some(id) = ids.iter().find(|id| **id >= known) {
            return Err(CollectError(format!("LIKWID doesn't know hardware thread {id}")));
        }
        let ids: Vec<_> = ids.iter().map(|id| id.cast_signed()).collect();
        let threads = ids.len() as c_int;
        // SAFETY: The list has `threads` ids, each within the library's tables, and is only read.
        unsafe {
            mode.inspect(|&mode| (self.hpm_mode)(mode));
            check("can't reach the counters", (self.init)(threads, ids.as_ptr()))?;
        }
        Ok(Session { perfmon: self, threads, is_counting: false })
    }
}

impl Session<'_> {
    /// Counts `events`, of which there are `count`, while `wait` runs.
    pub(super) fn measure(
        mut self,
        events: &CStr,
        count: usize,
        wait: impl FnOnce() -> Result<(), CollectError>,
    ) -> Result<Counts, CollectError> {
        let perfmon = self.perfmon;
        // SAFETY: The library is initialised and ours alone, and the calls come in the order that its
        // manual asks for. It checks the numbers of the group, the event and the thread.
        unsafe {
            let group = check("can't use these events on this processor", (perfmon.add_event_set)(events.as_ptr()))?;
            check("can't set up the counters", (perfmon.setup_counters)(group))?;
            check("can't start the counters", (perfmon.start_counters)())?;
            self.is_counting = true;
            // The results are those between two reads, which leaves out the cost of starting.
            check("can't read the counters", (perfmon.read_counters)())?;
            wait()?;
            check("can't read the counters", (perfmon.read_counters)())?;
            let results =
                |event| (0..self.threads).map(|thread| Some((perfmon.get_last_result)(group, event, thread))).collect();
            let events = (0..count as c_int).map(results).collect();
            let seconds = (perfmon.get_last_time_of_group)(group);
            (perfmon.timer_init)();
            Ok(Counts { events, seconds, cycle_clock: (perfmon.timer_get_cycle_clock)() as f64 })
        }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        // SAFETY: The library is initialised and ours alone.
        unsafe {
            if self.is_counting {
                (self.perfmon.stop_counters)();
            }
            (self.perfmon.finalize)();
        }
    }
}

/// LIKWID leaves out the hardware threads that its caller may not run on, so a pinned agent's
/// helper may run on all of them while the library starts.
struct Unpinned(Option<CpuSet>);

impl Unpinned {
    fn onto(ids: &[u32]) -> Self {
        let before = sched_getaffinity(None).ok();
        let mut all = CpuSet::new();
        for id in ids.iter().map(|&id| id as usize).filter(|&id| id < CpuSet::MAX_CPU) {
            all.set(id);
        }
        Self(before.filter(|_| sched_setaffinity(None, &all).is_ok()))
    }
}

impl Drop for Unpinned {
    fn drop(&mut self) {
        // If those threads have gone offline, any will do.
        let _ = self.0.map(|before| sched_setaffinity(None, &before));
    }
}

/// A negative result is minus an `errno`, or minus the number of a thread.
fn check(action: &str, result: c_int) -> Result<c_int, CollectError> {
    if result < 0 { Err(CollectError(format!("LIKWID {action} (error {result})"))) } else { Ok(result) }
}
