//! Running a program within limits of time and output.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use crate::lock;

pub(crate) const MAX_STDERR_BYTES: usize = 4096;

/// How often a quiet program is checked on.
pub(crate) const PATIENCE: Duration = Duration::from_millis(50);

/// How long a killed program gets to go.
const GRACE: Duration = Duration::from_millis(500);

static CANCELLED: AtomicBool = AtomicBool::new(false);

/// Has one more owner for each program that runs.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// Programs that a kill didn't end, because they wait in the kernel, with their command lines.
static UNREAPED: Mutex<Vec<(String, Child)>> = Mutex::new(Vec::new());

/// What a program may use.
#[derive(Clone, Copy, Debug)]
pub struct CommandLimits {
    /// Wall time.
    pub time: Duration,
    /// Bytes on stdout.
    pub output: usize,
}

/// A program that ended by itself.
#[derive(Debug)]
pub struct CommandOutput {
    /// How it ended.
    pub status: ExitStatus,
    /// All that it printed.
    pub stdout: Vec<u8>,
    /// The start of what it complained about.
    pub stderr: String,
}

/// Why a program gave no result.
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

/// Kills the programs that are running, and refuses further ones. For shutting down.
pub fn cancel_commands() {
    CANCELLED.store(true, Ordering::Relaxed);
}

/// Kills the programs that are running, and waits for that. Then further ones are allowed again.
pub fn end_commands() {
    cancel_commands();
    let began = Instant::now();
    while Arc::strong_count(&RUNNING) > 1 && began.elapsed() < 2 * GRACE {
        std::thread::sleep(Duration::from_millis(5));
    }
    CANCELLED.store(false, Ordering::Relaxed);
}

/// Whether [`cancel_commands`] was called.
pub fn commands_are_cancelled() -> bool {
    CANCELLED.load(Ordering::Relaxed)
}

/// Runs `command` with `input` on its stdin, in a process group of its own. When this returns,
/// nothing of that group is left.
pub fn run_command(command: Command, input: &[u8], limits: CommandLimits) -> Result<CommandOutput, CommandError> {
    let mut stdout = Vec::new();
    let finished = stream_command(command, input, limits, &mut |piece| stdout.extend_from_slice(piece))?;
    Ok(CommandOutput { stdout, ..finished })
}

/// Like [`run_command`], but hands stdout to `take` piece by piece, and keeps none of it.
pub fn stream_command(
    mut command: Command,
    input: &[u8],
    limits: CommandLimits,
    take: &mut dyn FnMut(&[u8]),
) -> Result<CommandOutput, CommandError> {
    let line = format!("{command:?} {:?}", input.get(..256).unwrap_or(input));
    refuse_if_stuck(&line)?;

    let _running = RUNNING.clone();
    // A file in memory, unlike a pipe, takes all of the input at once.
    let mut stdin = memory_file("input")?;
    stdin.write_all(input).and_then(|()| stdin.rewind())?;
    let mut child = command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).spawn()?;
    let output = watch(&mut child, limits, take);
    let Some(status) = kill(child, line)? else {
        return Err(output.err().unwrap_or(CommandError::StillStuck));
    };
    output.map(|stderr| CommandOutput {
        status,
        stdout: Vec::new(),
        stderr: String::from_utf8_lossy(&stderr).trim().to_owned(),
    })
}

pub(crate) fn memory_file(name: &str) -> io::Result<File> {
    Ok(rustix::fs::memfd_create(name, rustix::fs::MemfdFlags::CLOEXEC)?.into())
}

/// Keeps programs with the command line `line` from piling up.
pub(crate) fn refuse_if_stuck(line: &str) -> Result<(), CommandError> {
    let mut unreaped = lock(&UNREAPED);
    unreaped.retain_mut(|(_, child)| matches!(child.try_wait(), Ok(None)));
    if unreaped.iter().any(|stuck| stuck.0 == line) { Err(CommandError::StillStuck) } else { Ok(()) }
}

/// Kills the program's group, and reaps it. One that doesn't go is remembered under `line`.
pub(crate) fn kill(mut child: Child, line: String) -> io::Result<Option<ExitStatus>> {
    // The leader isn't reaped yet, so the id is still this group's.
    let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
    let _ = child.kill();
    wait_briefly(&child);
    let status = child.try_wait()?;
    if status.is_none() {
        lock(&UNREAPED).push((line, child));
    }
    Ok(status)
}

pub(crate) fn wait_briefly(child: &Child) {
    let began = Instant::now();
    while !has_ended(child) && began.elapsed() < GRACE {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Passes stdout on and collects stderr until the program ends, even if its children hold them open.
fn watch(child: &mut Child, limits: CommandLimits, take: &mut dyn FnMut(&[u8])) -> Result<Vec<u8>, CommandError> {
    let started = Instant::now();
    let mut printed = 0_usize;
    let mut pipes = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)]
        .map(|pipe| pipe.map(File::from));
    let mut output = [Vec::new(), Vec::new()];
    let mut pause = Duration::from_micros(100);
    loop {
        let ended = has_ended(child);
        let closed = pipes.iter().all(Option::is_none);
        let wait = if closed { pause } else { PATIENCE }.min(limits.time.saturating_sub(started.elapsed()));
        let progress = read_some(&mut pipes, &mut output, if ended { Duration::ZERO } else { wait })?;
        printed = printed.saturating_add(output[0].len());
        take(&output[0]);
        output[0].clear();
        output[1].truncate(MAX_STDERR_BYTES);
        pause = if closed { (pause * 2).min(PATIENCE) } else { pause };
        if printed > limits.output {
            return Err(CommandError::TooMuchOutput(limits.output));
        } else if ended && !progress {
            return Ok(std::mem::take(&mut output[1]));
        } else if commands_are_cancelled() {
            return Err(CommandError::Cancelled);
        } else if started.elapsed() >= limits.time + if ended { GRACE } else { Duration::ZERO } {
            return Err(CommandError::TooSlow(limits.time));
        }
    }
}

/// Waits up to `wait` for the open pipes, and returns whether any had news.
fn read_some(pipes: &mut [Option<File>; 2], output: &mut [Vec<u8>; 2], wait: Duration) -> io::Result<bool> {
    let mut polled: Vec<_> = pipes.iter().flatten().map(|pipe| PollFd::new(pipe, PollFlags::IN)).collect();
    match rustix::event::poll(&mut polled, Timespec::try_from(wait).ok().as_ref()) {
        Err(rustix::io::Errno::INTR) => return Ok(true),
        result => result?,
    };
    let ready: Vec<bool> = polled.iter().map(|pipe| !pipe.revents().is_empty()).collect();
    let open = pipes.iter_mut().zip(output).filter(|(pipe, _)| pipe.is_some());
    for ((pipe, collected), _) in open.zip(&ready).filter(|(_, ready)| **ready) {
        let mut piece = [0; 1 << 16];
        match pipe.as_mut().map_or(Ok(0), |pipe| pipe.read(&mut piece))? {
            0 => *pipe = None,
            length => collected.extend_from_slice(&piece[..length]),
        }
    }
    Ok(ready.contains(&true))
}

/// Doesn't reap the program.
pub(crate) fn has_ended(child: &Child) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    !matches!(rustix::process::waitid(WaitId::Pid(Pid::from_child(child)), options), Ok(None))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, time: Duration) -> Result<CommandOutput, CommandError> {
        run_command(Command::new("sh"), script.as_bytes(), CommandLimits { time, output: 100_000 })
    }

    fn is_running(pid: &str) -> bool {
        let runs = || std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z"));
        (0..500).all(|_| runs() && (std::thread::sleep(Duration::from_millis(10)), true).1)
    }

    #[test]
    fn output_and_status_come_back_and_children_end_with_their_parent() {
        let finished = shell("sleep 600 & echo $!; echo oops >&2; exit 3", Duration::from_secs(300)).unwrap();
        assert_eq!((finished.status.code(), &*finished.stderr), (Some(3), "oops"));
        assert!(!is_running(String::from_utf8(finished.stdout).unwrap().trim()));
    }

    #[test]
    fn limits() {
        assert!(matches!(shell("sleep 600", Duration::from_millis(50)), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("exec >&- 2>&-; sleep 600", Duration::from_millis(50)), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("yes", Duration::from_secs(300)), Err(CommandError::TooMuchOutput(100_000))));
    }
}
