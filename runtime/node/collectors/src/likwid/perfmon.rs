//! Bindings to the part of `likwid.h` that the helper process calls.
//!
//! LIKWID is a library that reads the processor's performance counters, and the helper is a child process of the agent.
//!
//! The bindings fit LIKWID 5.2 to 5.5, and depend on no structure beyond the first field of `CpuTopology`.
#![expect(unsafe_code, reason = "calls the vendor's C interface")]

use std::ffi::{CStr, c_char, c_int};
use std::path::Path;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::protocol::EventSetCounts;
use crate::error::CollectError;
use crate::library::VendorLibrary;

/// The functions of a loaded `liblikwid.so`.
///
/// The library's state is global and has no locks, so the helper process has one such value, on one thread.
pub(super) struct PerfmonLibrary {
    topology_init: unsafe extern "C" fn() -> c_int,
    /// The result points to `numHWThreads`, the first field of `CpuTopology`.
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

impl PerfmonLibrary {
    /// Loads the library and looks up its functions, without calling any.
    pub(super) fn load(path: &Path) -> Result<Self, CollectError> {
        let library = VendorLibrary::load(path)?;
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

    /// Returns the number of hardware threads that the library's tables have room for.
    pub(super) fn known_hwthread_count(&mut self) -> Result<u32, CollectError> {
        // SAFETY: Neither call has preconditions. The topology is static, and the first call sets it up.
        unsafe {
            check_result("can't read the topology", (self.topology_init)())?;
            Ok((self.get_cpu_topology)().as_ref().copied().unwrap_or(0))
        }
    }

    /// Takes the counters of the given hardware threads. An `access_mode` of `None` keeps the library's own mode.
    pub(super) fn begin_session(
        &mut self,
        access_mode: Option<c_int>,
        hwthread_ids: &[u32],
    ) -> Result<PerfmonSession<'_>, CollectError> {
        // LIKWID leaves out the hardware threads that its caller may not run on. So the helper of a pinned agent is
        // allowed onto all of them while the library starts.
        let _affinity = AffinityOverride::new(hwthread_ids);

        let known_count = self.known_hwthread_count()?;
        if let Some(id) = hwthread_ids.iter().find(|&&id| id >= known_count) {
            return Err(CollectError(format!("LIKWID doesn't know hardware thread {id}")));
        }

        let ids: Vec<c_int> = hwthread_ids.iter().map(|id| id.cast_signed()).collect();
        let hwthread_count = ids.len() as c_int;
        // SAFETY: The list has `hwthread_count` ids, each within the library's tables, and the library only reads it.
        unsafe {
            if let Some(access_mode) = access_mode {
                (self.hpm_mode)(access_mode);
            }
            check_result("can't reach the counters", (self.init)(hwthread_count, ids.as_ptr()))?;
        }
        Ok(PerfmonSession { library: self, hwthread_count, is_counting: false })
    }
}

/// A hold on the hardware counters for one measurement, which begins with `perfmon_init`. Dropping the session gives
/// the counters back.
pub(super) struct PerfmonSession<'a> {
    library: &'a PerfmonLibrary,
    hwthread_count: c_int,
    /// True once the counters have been started, so that they need stopping.
    is_counting: bool,
}

impl PerfmonSession<'_> {
    /// Counts `events`, a list with `event_count` entries, for as long as `wait` runs.
    pub(super) fn measure(
        mut self,
        events: &CStr,
        event_count: usize,
        wait: impl FnOnce() -> Result<(), CollectError>,
    ) -> Result<EventSetCounts, CollectError> {
        let library = self.library;
        // SAFETY: The library is initialised, this session alone uses it, and the calls come in the order that its
        // manual asks for. The library checks the numbers of the group, the event and the thread.
        unsafe {
            let group =
                check_result("can't use these events on this processor", (library.add_event_set)(events.as_ptr()))?;
            check_result("can't set up the counters", (library.setup_counters)(group))?;
            check_result("can't start the counters", (library.start_counters)())?;
            self.is_counting = true;

            // The results are the counts between two reads, which leaves out the cost of starting.
            check_result("can't read the counters", (library.read_counters)())?;
            wait()?;
            check_result("can't read the counters", (library.read_counters)())?;

            let mut counts = Vec::with_capacity(event_count);
            for event in 0..event_count as c_int {
                let threads = 0..self.hwthread_count;
                counts.push(threads.map(|thread| Some((library.get_last_result)(group, event, thread))).collect());
            }
            let seconds = (library.get_last_time_of_group)(group);
            (library.timer_init)();
            let cycle_clock_hertz = (library.timer_get_cycle_clock)() as f64;
            Ok(EventSetCounts { events: counts, seconds, cycle_clock_hertz })
        }
    }
}

impl Drop for PerfmonSession<'_> {
    fn drop(&mut self) {
        // SAFETY: The library is initialised, and this session alone uses it.
        unsafe {
            if self.is_counting {
                (self.library.stop_counters)();
            }
            (self.library.finalize)();
        }
    }
}

/// A guard that changes the calling thread's CPU affinity, and restores it when it is dropped.
struct AffinityOverride {
    /// The affinity to restore, or `None` if it couldn't be read or changed.
    original: Option<CpuSet>,
}

impl AffinityOverride {
    /// Lets the calling thread run on the given hardware threads.
    fn new(hwthread_ids: &[u32]) -> Self {
        let Ok(original) = sched_getaffinity(None) else {
            return Self { original: None };
        };
        let mut allowed = CpuSet::new();
        for &id in hwthread_ids {
            if (id as usize) < CpuSet::MAX_CPU {
                allowed.set(id as usize);
            }
        }
        match sched_setaffinity(None, &allowed) {
            Ok(()) => Self { original: Some(original) },
            Err(_) => Self { original: None },
        }
    }
}

impl Drop for AffinityOverride {
    fn drop(&mut self) {
        if let Some(original) = &self.original {
            // This fails if the original hardware threads have gone offline, and then any others will do.
            let _ = sched_setaffinity(None, original);
        }
    }
}

/// Turns a negative result, which is minus an `errno` or minus the number of a thread, into an error that says
/// `failure`.
fn check_result(failure: &str, result: c_int) -> Result<c_int, CollectError> {
    if result < 0 {
        return Err(CollectError(format!("LIKWID {failure} (error {result})")));
    }
    Ok(result)
}
