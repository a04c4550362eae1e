//! Keeps a program running that answers requests, for work that may crash or hang its process.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use crate::child::{
    CommandError, CommandLimits, MAX_STDERR_BYTES, POLL_INTERVAL, has_ended, kill_and_reap, memory_file,
    refuse_if_stuck, wait_for_exit,
};
use crate::command::commands_are_cancelled;

/// A long-running child process for work that may crash or hang, which thus can't harm this process. Its stdin is a
/// socket, on which it answers each line with a line.
///
/// The program must end when the socket closes. Dropping this value gives it a moment to do so, and then kills it.
#[derive(Debug)]
pub struct HelperProcess {
    /// The text under which the program is remembered if it can't be killed.
    command_line: String,
    /// The program. It is `None` only during the drop.
    child: Option<Child>,
    socket: BufReader<UnixStream>,
    /// The file in memory that is the program's stderr.
    stderr: File,
}

impl HelperProcess {
    /// Starts `command` in a process group of its own, unless an earlier run of it is still stuck.
    pub fn start(mut command: Command) -> Result<Self, CommandError> {
        let command_line = format!("{command:?}");
        refuse_if_stuck(&command_line)?;

        let (socket, child_socket) = UnixStream::pair()?;
        let stderr = memory_file("stderr")?;
        socket.set_read_timeout(Some(POLL_INTERVAL))?;

        command.stdin(OwnedFd::from(child_socket)).stdout(Stdio::null()).stderr(stderr.try_clone()?);
        let child = command.process_group(0).spawn()?;
        Ok(Self { command_line, child: Some(child), socket: BufReader::new(socket), stderr })
    }

    /// Sends `request` as a line, and returns the reply with its line end. After an error, drop the helper process.
    pub fn ask(&mut self, request: &str, limits: CommandLimits) -> Result<Vec<u8>, CommandError> {
        let started = Instant::now();
        self.socket.get_ref().set_write_timeout(Some(limits.time))?;
        self.socket.get_ref().write_all(format!("{request}\n").as_bytes()).map_err(from_socket_error)?;

        let mut reply = Vec::new();
        loop {
            // The program's children may hold the socket open after it has ended, so the socket alone can't tell.
            let had_ended = self.child.as_ref().is_none_or(has_ended);
            let bytes_left = (limits.output - reply.len()) as u64;
            match self.socket.by_ref().take(bytes_left).read_until(b'\n', &mut reply) {
                Ok(_) if reply.ends_with(b"\n") => return Ok(reply),
                Ok(_) if reply.len() == limits.output => return Err(CommandError::TooMuchOutput(limits.output)),
                Ok(_) => return Err(CommandError::Ended),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(from_socket_error(error)),
            }

            // Nothing has come for one poll interval.
            if commands_are_cancelled() {
                return Err(CommandError::Cancelled);
            }
            if started.elapsed() >= limits.time {
                return Err(CommandError::TooSlow(limits.time));
            }
            if had_ended {
                return Err(CommandError::Ended);
            }
        }
    }

    /// Returns the start of what the program has written to stderr since the previous call.
    pub fn take_stderr(&mut self) -> String {
        let mut text = [0; MAX_STDERR_BYTES];
        let length = self.stderr.read_at(&mut text, 0).unwrap_or(0);

        // The program shares the file's position. If emptying the file fails, the next call only repeats the text.
        if self.stderr.set_len(0).is_ok() {
            let _ = self.stderr.rewind();
        }
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    }
}

impl Drop for HelperProcess {
    fn drop(&mut self) {
        let _ = self.socket.get_ref().shutdown(std::net::Shutdown::Both);
        if let Some(child) = self.child.take() {
            wait_for_exit(&child);
            let _ = kill_and_reap(child, std::mem::take(&mut self.command_line));
        }
    }
}

/// Converts an error of the socket. A socket that the other side has closed means that the program has ended.
fn from_socket_error(error: io::Error) -> CommandError {
    match error.kind() {
        ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => CommandError::Ended,
        _ => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const LIMITS: CommandLimits = CommandLimits { time: Duration::from_secs(300), output: 100 };

    fn shell(script: &str) -> HelperProcess {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        HelperProcess::start(command).unwrap()
    }

    #[test]
    fn a_helper_answers_until_it_ends() {
        let mut helper = shell("for n in 1 2; do read line; echo why$n >&2; echo $n$line >&0; done; sleep 600 <&0 &");
        for (question, answer, stderr) in [("a", b"1a\n", "why1"), ("b", b"2b\n", "why2")] {
            assert_eq!((&*helper.ask(question, LIMITS).unwrap(), &*helper.take_stderr()), (&answer[..], stderr));
        }
        assert!(matches!(helper.ask("c", LIMITS), Err(CommandError::Ended)));
    }

    #[test]
    fn a_slow_or_endless_answer_is_an_error() {
        let short_limits = CommandLimits { time: Duration::from_millis(10), ..LIMITS };
        assert!(matches!(shell("sleep 600").ask("a", short_limits), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("cat /dev/zero >&0").ask("a", LIMITS), Err(CommandError::TooMuchOutput(100))));
    }
}
