//! A program that stays running and answers questions, for work that may end or hang its process.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use crate::command::{MAX_STDERR_BYTES, PATIENCE, has_ended, kill, memory_file, refuse_if_stuck, wait_briefly};
use crate::{CommandError, CommandLimits, commands_are_cancelled};

/// A program whose stdin is a socket, on which it answers each line with a line. It must end when
/// that closes. Dropping this gives it a moment to do so, and then kills it.
#[derive(Debug)]
pub struct HelperProcess {
    line: String,
    /// Until it is dropped.
    child: Option<Child>,
    socket: BufReader<UnixStream>,
    stderr: File,
}

impl HelperProcess {
    /// Starts `command` in a process group of its own, unless an earlier one is still stuck.
    pub fn start(mut command: Command) -> Result<Self, CommandError> {
        let line = format!("{command:?}");
        refuse_if_stuck(&line)?;
        let (socket, theirs) = UnixStream::pair()?;
        let stderr = memory_file("stderr")?;
        socket.set_read_timeout(Some(PATIENCE))?;
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(stderr.try_clone()?);
        Ok(Self { line, child: Some(command.process_group(0).spawn()?), socket: BufReader::new(socket), stderr })
    }

    /// Sends a line, and returns the line that comes back. After an error, drop the worker.
    pub fn ask(&mut self, question: &str, limits: CommandLimits) -> Result<Vec<u8>, CommandError> {
        let started = Instant::now();
        let mut answer = Vec::new();
        let ended = |error: io::Error| match error.kind() {
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => CommandError::Ended,
            _ => error.into(),
        };
        self.socket.get_ref().set_write_timeout(Some(limits.time))?;
        self.socket.get_ref().write_all(format!("{question}\n").as_bytes()).map_err(ended)?;
        loop {
            // Its children may hold the socket open after it has gone.
            let had_ended = self.child.as_ref().is_none_or(has_ended);
            let room = (limits.output - answer.len()) as u64;
            match self.socket.by_ref().take(room).read_until(b'\n', &mut answer) {
                Ok(_) if answer.ends_with(b"\n") => return Ok(answer),
                Ok(_) if answer.len() == limits.output => return Err(CommandError::TooMuchOutput(limits.output)),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(ended(error)),
                Err(_) if commands_are_cancelled() => return Err(CommandError::Cancelled),
                Err(_) if started.elapsed() >= limits.time => return Err(CommandError::TooSlow(limits.time)),
                Err(_) if !had_ended => {}
                Ok(_) | Err(_) => return Err(CommandError::Ended),
            }
        }
    }

    /// The start of what it has complained about since the previous call.
    pub fn take_stderr(&mut self) -> String {
        let mut text = [0; MAX_STDERR_BYTES];
        let length = self.stderr.read_at(&mut text, 0).unwrap_or(0);
        // The program shares the position. If this fails, it only repeats itself.
        let _ = self.stderr.set_len(0).and_then(|()| self.stderr.rewind());
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    }
}

impl Drop for HelperProcess {
    fn drop(&mut self) {
        let _ = self.socket.get_ref().shutdown(std::net::Shutdown::Both);
        if let Some(child) = self.child.take() {
            wait_briefly(&child);
            let _ = kill(child, std::mem::take(&mut self.line));
        }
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
    fn it_answers_until_it_ends() {
        let mut worker = shell("for n in 1 2; do read line; echo why$n >&2; echo $n$line >&0; done; sleep 600 <&0 &");
        for (question, answer, complaint) in [("a", b"1a\n", "why1"), ("b", b"2b\n", "why2")] {
            assert_eq!((&*worker.ask(question, LIMITS).unwrap(), &*worker.take_stderr()), (&answer[..], complaint));
        }
        assert!(matches!(worker.ask("c", LIMITS), Err(CommandError::Ended)));
    }

    #[test]
    fn limits() {
        let hurried = CommandLimits { time: Duration::from_millis(10), ..LIMITS };
        assert!(matches!(shell("sleep 600").ask("a", hurried), Err(CommandError::TooSlow(_))));
        assert!(matches!(shell("cat /dev/zero >&0").ask("a", LIMITS), Err(CommandError::TooMuchOutput(100))));
    }
}
