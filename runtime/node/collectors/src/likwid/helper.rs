//! The helper process, which calls LIKWID (a library for the processor's performance counters) for the collector.
//!
//! The library exits on errors such as an unknown processor, prints messages of its own, and takes options from the
//! environment. So the agent's own process never loads it.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::lock::LikwidLockFile;
use super::perfmon::PerfmonLibrary;
use super::protocol::{LikwidHelperSetup, LikwidReply, LikwidRequest, MeasurementRequest, SETUP_VARIABLE};
use crate::error::CollectError;

/// The time between two checks of the lock file's owner during a measurement.
const LOCK_CHECK_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// Runs the helper process of the collector `likwid`: answers requests on the socket that is stdin, until it closes.
pub fn serve_likwid() -> Result<(), CollectError> {
    let Some(setup) = setup_from_environment() else {
        return Err(CollectError::new("only the collector likwid can start its helper"));
    };
    serve(&setup).map_err(|error| CollectError::about("can't talk to the agent", error))
}

fn setup_from_environment() -> Option<LikwidHelperSetup> {
    let json = std::env::var(SETUP_VARIABLE).ok()?;
    serde_json::from_str(&json).ok()
}

fn serve(setup: &LikwidHelperSetup) -> std::io::Result<()> {
    let agent = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let mut loaded_library = None;
    for line in BufReader::new(&agent).lines() {
        let request = serde_json::from_str(&line?)?;

        // Each request tries to load the library, until one succeeds.
        let library = match loaded_library.take() {
            Some(library) => Ok(library),
            None => PerfmonLibrary::load(&setup.library_path),
        };
        let reply = match library {
            Ok(library) => answer(request, loaded_library.insert(library), setup, &agent),
            Err(error) => LikwidReply::Unavailable(error.0),
        };

        let reply_line = format!("{}\n", serde_json::to_string(&reply)?);
        (&agent).write_all(reply_line.as_bytes())?;
    }
    Ok(())
}

fn answer(
    request: LikwidRequest,
    library: &mut PerfmonLibrary,
    setup: &LikwidHelperSetup,
    agent: &UnixStream,
) -> LikwidReply {
    let reply = match request {
        LikwidRequest::Check => match library.known_hwthread_count() {
            Ok(_) => LikwidReply::Ready,
            Err(error) => LikwidReply::Unavailable(error.0),
        },
        LikwidRequest::Measure(measurement) => measure(&measurement, library, setup, agent),
    };

    // A new owner of the lock file explains any failure, and spoils any result.
    match setup.lock_file.check_owner() {
        Ok(()) => reply,
        Err(error) => LikwidReply::Locked(error.0),
    }
}

/// Takes the counters, measures one event set, and gives the counters back.
fn measure(
    request: &MeasurementRequest,
    library: &mut PerfmonLibrary,
    setup: &LikwidHelperSetup,
    agent: &UnixStream,
) -> LikwidReply {
    setup.lock_file.create_if_missing();
    if let Err(error) = setup.lock_file.check_owner() {
        return LikwidReply::Unavailable(error.0);
    }
    let session = match library.begin_session(setup.access_mode, &request.hwthread_ids) {
        Ok(session) => session,
        Err(error) => return LikwidReply::Unavailable(error.0),
    };
    match session.measure(&request.events, request.event_count, || wait(request.duration, &setup.lock_file, agent)) {
        Ok(counts) => LikwidReply::Counts(counts),
        Err(error) => LikwidReply::Refused(error.0),
    }
}

/// Waits for `duration`. Fails early if another user takes the lock file, or if the agent hangs up.
fn wait(duration: Duration, lock_file: &LikwidLockFile, agent: &UnixStream) -> Result<(), CollectError> {
    let began = Instant::now();
    while let Some(remaining) = duration.checked_sub(began.elapsed()) {
        lock_file.check_owner()?;

        let pause = Timespec::try_from(remaining).unwrap_or(LOCK_CHECK_PERIOD).min(LOCK_CHECK_PERIOD);
        // The agent sends nothing while it waits for a reply, so a readable socket is a closed one.
        let ready_sockets = poll(&mut [PollFd::new(agent, PollFlags::IN)], Some(&pause));
        let has_hung_up = ready_sockets == Ok(1);
        if has_hung_up {
            return Err(CollectError::new("the agent is stopping"));
        }
    }
    Ok(())
}
