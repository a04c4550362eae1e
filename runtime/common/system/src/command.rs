//! Runs a program once, within limits of time and output.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::child::{
    CommandError, CommandLimits, EXIT_GRACE_PERIOD, MAX_STDERR_BYTES, POLL_INTERVAL, has_ended, kill_and_reap,
    memory_file, refuse_if_stuck,
};

/// The number of bytes of its input that tell one run of a program from another, such as a shell's script.
const IDENTIFYING_INPUT_BYTES: usize = 256;

/// True while programs are to be killed instead of waited for.
static CANCELLED: AtomicBool = AtomicBool::new(false);

/// A counter of the running programs: each holds one clone of this `Arc`.
static RUNNING: LazyLock<Arc<()>> = LazyLock::new(Arc::default);

/// The result of a program that has ended by itself.
#[derive(Debug)]
pub struct CommandOutput {
    /// The program's exit status.
    pub status: ExitStatus,
    /// Everything that the program has written to stdout. [`stream_command`] leaves this empty.
    pub stdout: Vec<u8>,
    /// The start of what the program has written to stderr, without surrounding white space.
    pub stderr: String,
}

/// The reading end of a child's stdout or stderr.
struct ChildOutputPipe {
    /// The pipe. `None` means that all writers have closed it.
    file: Option<File>,
    /// The bytes that have been read, and not yet passed on.
    bytes: Vec<u8>,
}

impl ChildOutputPipe {
    fn new(pipe: Option<impl Into<OwnedFd>>) -> Self {
        Self { file: pipe.map(|pipe| File::from(pipe.into())), bytes: Vec::new() }
    }

    fn is_open(&self) -> bool {
        self.file.is_some()
    }

    /// Reads once from the pipe, which blocks unless `poll` has reported the pipe as ready.
    fn read_once(&mut self) -> io::Result<()> {
        let Some(file) = &mut self.file else { return Ok(()) };
        let mut buffer = [0; 1 << 16];
        match file.read(&mut buffer)? {
            0 => self.file = None,
            length => self.bytes.extend_from_slice(&buffer[..length]),
        }
        Ok(())
    }
}

/// Cancels the running programs and all later ones, which are then killed. This is for shutting down, and doesn't wait.
pub fn cancel_commands() {
    CANCELLED.store(true, Ordering::Relaxed);
}

/// Cancels the running programs, and waits up to a second until they are killed. Later programs may run again.
pub fn end_commands() {
    cancel_commands();
    let started = Instant::now();
    while Arc::strong_count(&RUNNING) > 1 && started.elapsed() < 2 * EXIT_GRACE_PERIOD {
        std::thread::sleep(Duration::from_millis(5));
    }
    CANCELLED.store(false, Ordering::Relaxed);
}

/// Returns true after [`cancel_commands`], and during [`end_commands`].
pub fn commands_are_cancelled() -> bool {
    CANCELLED.load(Ordering::Relaxed)
}

/// Runs `command` with `input` on its stdin, in a process group of its own.
///
/// Every process of that group is killed before this returns.
pub fn run_command(command: Command, input: &[u8], limits: CommandLimits) -> Result<CommandOutput, CommandError> {
    let mut stdout = Vec::new();
    let output = stream_command(command, input, limits, &mut |chunk| stdout.extend_from_slice(chunk))?;
    Ok(CommandOutput { stdout, ..output })
}

/// Works like [`run_command`], but passes stdout to `on_stdout` in chunks, which may be empty, and keeps none of it.
pub fn stream_command(
    mut command: Command,
    input: &[u8],
    limits: CommandLimits,
    on_stdout: &mut dyn FnMut(&[u8]),
) -> Result<CommandOutput, CommandError> {
    let command_line = format!("{command:?} {:?}", input.get(..IDENTIFYING_INPUT_BYTES).unwrap_or(input));
    refuse_if_stuck(&command_line)?;
    let _running = RUNNING.clone();

    // A file in memory, unlike a pipe, takes all of the input at once.
    let mut stdin = memory_file("input")?;
    stdin.write_all(input)?;
    stdin.rewind()?;

    let mut child = command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).spawn()?;
    let read_result = read_until_exit(&mut child, limits, on_stdout);
    let status = kill_and_reap(child, command_line)?;

    let stderr = String::from_utf8_lossy(&read_result?).trim().to_owned();
    let status = status.ok_or(CommandError::StillStuck)?;
    Ok(CommandOutput { status, stdout: Vec::new(), stderr })
}

/// Passes stdout on until the program has ended, even if its children hold the pipes open. Returns the start of stderr.
fn read_until_exit(
    child: &mut Child,
    limits: CommandLimits,
    on_stdout: &mut dyn FnMut(&[u8]),
) -> Result<Vec<u8>, CommandError> {
    let started = Instant::now();
    let mut stdout = ChildOutputPipe::new(child.stdout.take());
    let mut stderr = ChildOutputPipe::new(child.stderr.take());
    let mut stdout_bytes = 0_usize;
    // A program that has closed both pipes is usually about to end, so the pauses start short.
    let mut pause_after_close = Duration::from_micros(100);
    loop {
        let has_exited = has_ended(child);
        let mut timeout = POLL_INTERVAL;
        if !stdout.is_open() && !stderr.is_open() {
            timeout = pause_after_close;
            pause_after_close = (pause_after_close * 2).min(POLL_INTERVAL);
        }
        let time_left = if has_exited { Duration::ZERO } else { limits.time.saturating_sub(started.elapsed()) };
        let may_have_more = read_ready_pipes([&mut stdout, &mut stderr], timeout.min(time_left))?;

        stdout_bytes = stdout_bytes.saturating_add(stdout.bytes.len());
        on_stdout(&stdout.bytes);
        stdout.bytes.clear();
        stderr.bytes.truncate(MAX_STDERR_BYTES);

        if stdout_bytes > limits.output {
            return Err(CommandError::TooMuchOutput(limits.output));
        }
        if has_exited && !may_have_more {
            return Ok(stderr.bytes);
        }
        if commands_are_cancelled() {
            return Err(CommandError::Cancelled);
        }
        // A program that has ended in time gets a little longer for the output that is still in its pipes.
        let time_limit = if has_exited { limits.time + EXIT_GRACE_PERIOD } else { limits.time };
        if started.elapsed() >= time_limit {
            return Err(CommandError::TooSlow(limits.time));
        }
    }
}

/// Waits up to `timeout` for the open pipes, and reads once from each that is ready.
///
/// Returns false if the whole time has passed with no pipe ready.
fn read_ready_pipes(pipes: [&mut ChildOutputPipe; 2], timeout: Duration) -> io::Result<bool> {
    let open_files = pipes.iter().filter_map(|pipe| pipe.file.as_ref());
    let mut polled: Vec<_> = open_files.map(|file| PollFd::new(file, PollFlags::IN)).collect();
    match rustix::event::poll(&mut polled, Timespec::try_from(timeout).ok().as_ref()) {
        Err(rustix::io::Errno::INTR) => return Ok(true),
        result => result?,
    };
    let readiness: Vec<bool> = polled.iter().map(|pipe| !pipe.revents().is_empty()).collect();

    let open_pipes = pipes.into_iter().filter(|pipe| pipe.is_open());
    for (pipe, &is_ready) in open_pipes.zip(&readiness) {
        if is_ready {
            pipe.read_once()?;
        }
    }
    Ok(readiness.contains(&true))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, time: Duration) -> Result<CommandOutput, CommandError> {
        run_command(Command::new("sh"), script.as_bytes(), CommandLimits { time, output: 100_000 })
    }

    /// Returns true if the process is still running after five seconds. A zombie counts as ended.
    fn is_running(pid: &str) -> bool {
        for _ in 0..500 {
            let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
            if !stat.is_ok_and(|stat| !stat.contains(") Z")) {
                return false;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        true
    }

    #[test]
    fn output_and_status_come_back_and_children_end_with_their_parent() {
        let finished = shell("sleep 600 & echo $!; echo oops >&2; exit 3", Duration::from_secs(300)).unwrap();
        assert_eq!((finished.status.code(), &*finished.stderr), (Some(3), "oops"));
        assert!(!is_running(String::from_utf8(finished.stdout).unwrap().trim()));
    }

    #[test]
    fn a_program_beyond_a_limit_is_killed() {
        assert!(matches!(shell("sleep 600", Duration::from_millis(50)), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("exec >&- 2>&-; sleep 600", Duration::from_millis(50)), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("yes", Duration::from_secs(300)), Err(CommandError::TooMuchOutput(100_000))));
    }
}
