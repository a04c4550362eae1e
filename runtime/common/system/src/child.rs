//! Watches, kills and reaps child processes, for both commands and helper processes.
//!
//! A *command* is a program that runs once. A *helper process* keeps running, and answers requests.

use std::fs::File;
use std::io;
use std::process::{Child, ExitStatus};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use crate::mutex::lock;

/// The number of bytes that are kept of a program's stderr.
pub(crate) const MAX_STDERR_BYTES: usize = 4096;

/// The longest wait for a program's output, before its state and the limits are checked again.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The time that a program gets to exit after it has been killed, or asked to end.
pub(crate) const EXIT_GRACE_PERIOD: Duration = Duration::from_millis(500);

static STUCK_CHILDREN: Mutex<Vec<StuckChild>> = Mutex::new(Vec::new());

/// A killed program that hasn't ended, because it is blocked in the kernel. It is remembered so that it can be reaped
/// later, and so that the same command isn't started again meanwhile.
struct StuckChild {
    /// The text by which another run of the same program is recognised.
    command_line: String,
    child: Child,
}

/// The limits of one run of a program, or of one request to a helper process.
#[derive(Clone, Copy, Debug)]
pub struct CommandLimits {
    /// The longest wall time.
    pub time: Duration,
    /// The most bytes on stdout, or in a helper process's reply.
    pub output: usize,
}

/// The reason why a program gave no result.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum CommandError {
    #[error("can't run it: {0}")]
    Io(#[from] io::Error),
    #[error("it didn't end within {0:.1?}, and was killed")]
    TooSlow(Duration),
    #[error("it printed more than {0} bytes, and was killed")]
    TooMuchOutput(usize),
    #[error("it ended without an answer")]
    Ended,
    #[error("an earlier run was killed and still hasn't ended")]
    StillStuck,
    #[error("the agent is stopping")]
    Cancelled,
}

/// Makes an anonymous file in memory, to stand for a child's stdin or stderr.
pub(crate) fn memory_file(name: &str) -> io::Result<File> {
    Ok(rustix::fs::memfd_create(name, rustix::fs::MemfdFlags::CLOEXEC)?.into())
}

/// Fails if an earlier program with this command line is still stuck, so that such programs don't pile up.
///
/// This also reaps the stuck programs that have ended meanwhile.
pub(crate) fn refuse_if_stuck(command_line: &str) -> Result<(), CommandError> {
    let mut stuck_children = lock(&STUCK_CHILDREN);
    stuck_children.retain_mut(|stuck| matches!(stuck.child.try_wait(), Ok(None)));
    if stuck_children.iter().any(|stuck| stuck.command_line == command_line) {
        return Err(CommandError::StillStuck);
    }
    Ok(())
}

/// Kills the child's process group, and reaps the child.
///
/// `None` means that the child hasn't ended in time. It is then remembered as stuck, under `command_line`.
pub(crate) fn kill_and_reap(mut child: Child, command_line: String) -> io::Result<Option<ExitStatus>> {
    // The group's leader isn't reaped yet, so its id can't belong to another group.
    let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
    let _ = child.kill();
    wait_for_exit(&child);

    let status = child.try_wait()?;
    if status.is_none() {
        lock(&STUCK_CHILDREN).push(StuckChild { command_line, child });
    }
    Ok(status)
}

/// Waits until the child has ended, for at most the grace period. This doesn't reap the child.
pub(crate) fn wait_for_exit(child: &Child) {
    let started = Instant::now();
    while !has_ended(child) && started.elapsed() < EXIT_GRACE_PERIOD {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Returns true if the child has ended, or can't be waited for. This doesn't reap the child.
pub(crate) fn has_ended(child: &Child) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    !matches!(rustix::process::waitid(WaitId::Pid(Pid::from_child(child)), options), Ok(None))
}
