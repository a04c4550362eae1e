//! Runs real servers for tests, on loopback and in temporary folders, and waits for conditions.
#![allow(dead_code, reason = "several test binaries include this file, and each uses a part of it")]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// The longest time that a test waits for anything. Only a test that fails waits this long.
pub(crate) const WAIT_LIMIT: Duration = Duration::from_secs(120);

/// Returns a port that is free for TCP and UDP, and that no other test gets while this process lives.
///
/// The port lies below the ports of outgoing connections, so it stays free while its server is down.
pub(crate) fn free_port() -> u16 {
    let tables = ["tcp", "tcp6", "udp", "udp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")));
    let sockets: String = tables.into_iter().flatten().collect();
    for port in 20_000..32_000_u16 {
        if sockets.contains(&format!(":{port:04X} ")) {
            continue;
        }
        // An abstract socket reserves the port among all test processes. It stays open until this process ends.
        let name = SocketAddr::from_abstract_name(format!("ccrt-test-port-{port}")).unwrap();
        if let Ok(reservation) = UnixDatagram::bind_addr(&name) {
            std::mem::forget(reservation);
            return port;
        }
    }
    panic!("no port is free");
}

/// Calls `probe` every 20 ms until it returns a value, and returns that value. After two minutes the test fails with a
/// message that names `what`.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    while started.elapsed() < WAIT_LIMIT {
        if let Some(found) = probe() {
            return found;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("waited in vain for {what}");
}

/// Waits until `holds` returns `true`, in the way of [`wait_for`].
#[track_caller]
pub(crate) fn wait_until(what: &str, holds: impl FnMut() -> bool) {
    wait_for_match(what, holds, |is_true| *is_true);
}

/// Calls `read` until `accept` is true of its result, in the way of [`wait_for`], and returns that result.
#[track_caller]
pub(crate) fn wait_for_match<T>(what: &str, mut read: impl FnMut() -> T, accept: impl Fn(&T) -> bool) -> T {
    wait_for(what, || {
        let value = read();
        if accept(&value) { Some(value) } else { None }
    })
}

/// A guard that kills its child process when it is dropped, so that no test leaves a process behind. It holds `None`
/// while no child runs.
#[derive(Default)]
pub(crate) struct ChildProcessGuard(Option<Child>);

impl ChildProcessGuard {
    /// Starts `command` as the child. A missing program fails the test.
    pub(crate) fn spawn(&mut self, command: &mut Command) {
        assert!(self.0.is_none(), "it runs already");
        self.0 = Some(command.spawn().unwrap_or_else(|error| panic!("can't start {command:?}: {error}")));
    }

    /// Returns the process id of the running child.
    pub(crate) fn id(&self) -> u32 {
        self.0.as_ref().expect("it isn't started").id()
    }

    /// Waits until `is_ready` returns `true`, and fails the test at once if the child ends.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, what: &str, mut is_ready: impl FnMut() -> bool) {
        let child = self.0.as_mut().expect("it isn't started");
        wait_until(what, || {
            assert_eq!(child.try_wait().unwrap(), None, "it has ended");
            is_ready()
        });
    }

    /// Waits until the child has ended, and returns its exit code, or `None` if a signal ended it.
    #[track_caller]
    pub(crate) fn wait_for_exit(&mut self) -> Option<i32> {
        let status = wait_for("its end", || self.0.as_mut()?.try_wait().unwrap());
        self.0 = None;
        status.code()
    }

    /// Sends SIGKILL if a child runs, and waits for its end.
    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.0.take() {
            // The child may have ended by itself.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for ChildProcessGuard {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Another project's server, such as Prometheus, that a test runs as a child process. Dropping the value kills the
/// server, and shows its output if the test has failed.
pub(crate) struct ExternalServer {
    /// A free port, on which the test must tell the server to listen.
    pub(crate) port: u16,
    /// The command that starts the server, which is kept for restarts.
    command: Command,
    process: ChildProcessGuard,
    /// The server's working directory and home, which holds its output in `server.log`.
    folder: TempDir,
}

impl ExternalServer {
    /// Returns a server that doesn't run yet. A temporary folder is its working directory and its home.
    pub(crate) fn new(program: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new(program);
        command.current_dir(&folder).env("HOME", folder.path()).stdin(Stdio::null());
        Self { port: free_port(), command, process: ChildProcessGuard::default(), folder }
    }

    /// Returns `127.0.0.1:PORT`.
    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Returns `http://127.0.0.1:PORT`.
    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    /// Returns the absolute path of `name` in the server's folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the server's folder.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    /// Returns the command that starts the server, so that a test can add arguments and environment variables.
    pub(crate) fn command(&mut self) -> &mut Command {
        &mut self.command
    }

    /// Starts the server, also after [`kill`](Self::kill). A missing program fails the test.
    pub(crate) fn start(&mut self) -> &mut Self {
        let log = File::options().create(true).append(true).open(self.path("server.log")).unwrap();
        self.process.spawn(self.command.stdout(log.try_clone().unwrap()).stderr(log));
        self
    }

    /// Waits until `is_ready` returns `true`, and fails the test at once if the server ends.
    pub(crate) fn wait_until(&mut self, mut is_ready: impl FnMut(&Self) -> bool) {
        // The process is moved out for a while, so that `is_ready` can borrow all of `self`.
        let mut process = std::mem::take(&mut self.process);
        process.wait_until(&format!("{:?} to answer", self.command), || is_ready(self));
        self.process = process;
    }

    /// Waits until the server accepts TCP connections.
    pub(crate) fn wait_for_tcp(&mut self) {
        self.wait_until(|server| TcpStream::connect(server.address()).is_ok());
    }

    /// Waits until a GET of `path` succeeds.
    pub(crate) fn wait_for_http(&mut self, path: &str) {
        self.wait_until(|server| server.get(path).is_some());
    }

    /// Returns the body of the reply to a GET of `path`, or `None` if the request fails or the status isn't 2xx.
    pub(crate) fn get(&self, path: &str) -> Option<String> {
        let mut stream = TcpStream::connect(self.address()).ok()?;
        let mut reply = String::new();
        stream.set_read_timeout(Some(WAIT_LIMIT)).ok()?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", self.address()).as_bytes()).ok()?;
        stream.read_to_string(&mut reply).ok()?;
        let (head, body) = reply.split_once("\r\n\r\n")?;
        let status = head.split(' ').nth(1)?;
        if status.starts_with('2') { Some(body.to_owned()) } else { None }
    }

    /// Returns all that the server has printed, in all of its runs.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("server.log")).unwrap_or_default()).into_owned()
    }

    /// Returns the process id of the running server.
    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits until the server has ended, after the test has sent it a signal. The server's folder stays.
    pub(crate) fn wait_for_exit(&mut self) {
        self.process.wait_for_exit();
    }

    /// Kills the server and waits for its end. The server's folder stays.
    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }
}

impl Drop for ExternalServer {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The output of {:?}:\n{}", self.command, self.log());
        }
    }
}
