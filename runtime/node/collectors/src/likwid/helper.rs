//! The process that calls LIKWID. The library exits on errors such as an unknown processor, prints
//! what it likes, and takes options from the environment, so the agent's own process never loads it.

use std::ffi::{CString, c_int};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use super::lock::Lock;
use super::perfmon::{Counts, Perfmon};
use crate::CollectError;

/// The one argument with which the running program starts itself as likwid's helper. It must then
/// call [`serve_likwid`].
pub const LIKWID_HELPER: &str = "likwid_helper";

/// The environment variable that holds the [`Setup`].
pub(super) const SETUP: &str = "CCRT_LIKWID_SETUP";

/// How soon a measurement notices that the lock file has a new owner.
const WATCH_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// What is fixed when the helper starts, and so can't be changed by an agent that has given up root.
#[derive(Serialize, Deserialize)]
pub(super) struct Setup {
    pub(super) library: PathBuf,
    /// LIKWID's `AccessMode`.
    pub(super) mode: Option<c_int>,
    pub(super) lock: Lock,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// Loads the library, and leaves the counters and the lock file alone.
    Check,
    Measure {
        events: CString,
        count: usize,
        hwthreads: Vec<u32>,
        duration: Duration,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    Ready,
    Counts(Counts),
    /// This event set failed, and another may not.
    Refused(String),
    /// The lock file is someone else's.
    Locked(String),
    /// There is no library, or it can't reach the counters.
    Unavailable(String),
}

/// Answers the collector `likwid` on stdin, until that closes.
pub fn serve_likwid() -> Result<(), CollectError> {
    let setup = std::env::var(SETUP).ok().and_then(|setup| serde_json::from_str(&setup).ok());
    let setup = setup.ok_or_else(|| CollectError("only the collector likwid can start its helper".into()))?;
    serve(&setup).map_err(|error| CollectError::of("can't talk to the agent", error))
}

fn serve(setup: &Setup) -> std::io::Result<()> {
    let agent = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let mut perfmon = None;
    for line in BufReader::new(&agent).lines() {
        let request = serde_json::from_str(&line?)?;
        let reply = match perfmon.take().map_or_else(|| Perfmon::load(&setup.library), Ok) {
            Ok(loaded) => answer(request, perfmon.insert(loaded), setup, &agent),
            Err(failure) => Reply::Unavailable(failure.0),
        };
        (&agent).write_all(format!("{}\n", serde_json::to_string(&reply)?).as_bytes())?;
    }
    Ok(())
}

fn answer(request: Request, perfmon: &mut Perfmon, setup: &Setup, agent: &UnixStream) -> Reply {
    let unavailable = |failure: CollectError| Reply::Unavailable(failure.0);
    let reply = match request {
        Request::Check => perfmon.known_hwthreads().map_or_else(unavailable, |_| Reply::Ready),
        Request::Measure { events, count, hwthreads, duration } => {
            setup.lock.create();
            let session = setup.lock.check().and_then(|()| perfmon.begin(setup.mode, &hwthreads));
            session.map_or_else(unavailable, |session| {
                let counts = session.measure(&events, count, || wait(duration, &setup.lock, agent));
                counts.map_or_else(|failure| Reply::Refused(failure.0), Reply::Counts)
            })
        }
    };
    // A new owner explains any failure, and spoils any result.
    setup.lock.check().map_or_else(|failure| Reply::Locked(failure.0), |()| reply)
}

/// Waits for `duration`, unless the counters change hands or the agent hangs up.
fn wait(duration: Duration, lock: &Lock, agent: &UnixStream) -> Result<(), CollectError> {
    let began = Instant::now();
    while let Some(left) = duration.checked_sub(began.elapsed()) {
        lock.check()?;
        let pause = Timespec::try_from(left).map_or(WATCH_PERIOD, |left| left.min(WATCH_PERIOD));
        if poll(&mut [PollFd::new(agent, PollFlags::IN)], Some(&pause)) == Ok(1) {
            return Err(CollectError("the agent is stopping".into()));
        }
    }
    Ok(())
}
