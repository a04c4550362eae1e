//! The messages between the collector and its helper process. Requests and replies are one line of JSON each.
//!
//! The helper is a child process that calls LIKWID, a library that reads the processor's performance counters. An event
//! set is a list of hardware events that are counted at the same time.

use std::ffi::{CString, c_int};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lock::LikwidLockFile;

/// The only argument with which the running program starts itself as the helper process of the collector `likwid`.
///
/// A program that is started with this argument must call [`serve_likwid`](crate::serve_likwid).
pub const LIKWID_HELPER: &str = "likwid_helper";

/// The environment variable that passes the [`LikwidHelperSetup`] to the helper, as JSON.
pub(super) const SETUP_VARIABLE: &str = "CCRT_LIKWID_SETUP";

/// The settings that the collector passes to the helper. They are fixed when the helper starts, so that an agent which
/// has given up root can't change them.
#[derive(Serialize, Deserialize)]
pub(super) struct LikwidHelperSetup {
    pub(super) library_path: PathBuf,
    /// A value of LIKWID's enum `AccessMode`, or `None` to keep the mode that the library was built for.
    pub(super) access_mode: Option<c_int>,
    pub(super) lock_file: LikwidLockFile,
}

/// A request from the collector to the helper.
#[derive(Serialize, Deserialize)]
pub(super) enum LikwidRequest {
    /// The helper loads the library, and leaves the counters and the lock file alone.
    Check,
    /// The helper measures one event set.
    Measure(MeasurementRequest),
}

/// A request to count one event set, on the given hardware threads and for the given time.
#[derive(Serialize, Deserialize)]
pub(super) struct MeasurementRequest {
    /// The events in LIKWID's syntax, `EVENT:COUNTER,...`.
    pub(super) events: CString,
    /// The number of entries in `events`.
    pub(super) event_count: usize,
    pub(super) hwthread_ids: Vec<u32>,
    pub(super) duration: Duration,
}

/// The helper's reply to a [`LikwidRequest`]. The text of a failure is its cause, for the operator.
#[derive(Serialize, Deserialize)]
pub(super) enum LikwidReply {
    /// The check has succeeded.
    Ready,
    /// The measurement has succeeded.
    Counts(EventSetCounts),
    /// This event set has failed, but another one may work.
    Refused(String),
    /// Another user owns the lock file.
    Locked(String),
    /// The library is missing, or can't reach the counters.
    Unavailable(String),
}

/// The result of measuring one event set.
#[derive(Serialize, Deserialize)]
pub(super) struct EventSetCounts {
    /// The counts, by event and then by hardware thread. A count that is NaN or infinite crosses JSON as `None`.
    pub(super) events: Vec<Vec<Option<f64>>>,
    /// The length of the measurement, as the library timed it.
    pub(super) seconds: f64,
    /// The frequency of the processor's time-stamp counter.
    pub(super) cycle_clock_hertz: f64,
}
