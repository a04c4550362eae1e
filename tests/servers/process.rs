//! Real servers for tests: on loopback, on free ports, in temporary folders, and killed at the end.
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

/// How long a test waits for anything. Only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// A port that is free for TCP and UDP, and that no other test gets while this process lives.
///
/// It lies below the ports of outgoing connections, so it stays free while its server is down.
pub(crate) fn free_port() -> u16 {
    let tables = ["tcp", "tcp6", "udp", "udp6"].map(|table| fs::read_to_string(format!("/proc/net/{table}")));
    let sockets: String = tables.into_iter().flatten().collect();
    let is_unused = |port: &u16| !sockets.contains(&format!(":{port:04X} "));
    let reserve = |port: &u16| {
        let name = SocketAddr::from_abstract_name(format!("ccrt-test-port-{port}")).unwrap();
        UnixDatagram::bind_addr(&name).map(std::mem::forget).is_ok()
    };
    (20_000..32_000).filter(is_unused).find(reserve).expect("no port is free")
}

/// Asks `probe` until it has something.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(found) = probe() {
            return found;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("waited in vain for {what}");
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A child, if one runs. It is killed when this is dropped.
#[derive(Default)]
pub(crate) struct Process(Option<Child>);

impl Process {
    /// A missing program fails the test.
    pub(crate) fn spawn(&mut self, command: &mut Command) {
        assert!(self.0.is_none(), "it runs already");
        self.0 = Some(command.spawn().unwrap_or_else(|error| panic!("can't start {command:?}: {error}")));
    }

    pub(crate) fn id(&self) -> u32 {
        self.0.as_ref().expect("it isn't started").id()
    }

    /// Waits until `is_ready`, and fails at once if the child ends.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, what: &str, mut is_ready: impl FnMut() -> bool) {
        let child = self.0.as_mut().expect("it isn't started");
        wait_until(what, || {
            assert_eq!(child.try_wait().unwrap(), None, "it has ended");
            is_ready()
        });
    }

    /// Returns its exit code.
    #[track_caller]
    pub(crate) fn wait_for_its_end(&mut self) -> Option<i32> {
        let status = wait_for("its end", || self.0.as_mut()?.try_wait().unwrap());
        self.0 = None;
        status.code()
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.0.take() {
            // It may have ended by itself.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A server's folder, port and process. Its output is shown if the test fails.
pub(crate) struct Server {
    /// For the server to listen on.
    pub(crate) port: u16,
    command: Command,
    process: Process,
    folder: TempDir,
}

impl Server {
    /// A server that doesn't run yet. Its folder is its working directory and its home.
    pub(crate) fn new(program: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new(program);
        command.current_dir(&folder).env("HOME", folder.path()).stdin(Stdio::null());
        Self { port: free_port(), command, process: Process::default(), folder }
    }

    /// `127.0.0.1:PORT`.
    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// `http://127.0.0.1:PORT`.
    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    /// A path in its folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in its folder.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    /// For its arguments and environment.
    pub(crate) fn command(&mut self) -> &mut Command {
        &mut self.command
    }

    /// Starts it, also after [`kill`](Self::kill). A missing program fails the test.
    pub(crate) fn start(&mut self) -> &mut Self {
        let log = File::options().create(true).append(true).open(self.path("server.log")).unwrap();
        self.process.spawn(self.command.stdout(log.try_clone().unwrap()).stderr(log));
        self
    }

    /// Waits until `is_ready`, and fails at once if the server ends.
    pub(crate) fn wait_until(&mut self, mut is_ready: impl FnMut(&Self) -> bool) {
        let mut process = std::mem::take(&mut self.process);
        process.wait_until(&format!("{:?} to answer", self.command), || is_ready(self));
        self.process = process;
    }

    /// Waits until it accepts TCP connections.
    pub(crate) fn wait_for_tcp(&mut self) {
        self.wait_until(|server| TcpStream::connect(server.address()).is_ok());
    }

    /// Waits until a GET of `path` succeeds.
    pub(crate) fn wait_for_http(&mut self, path: &str) {
        self.wait_until(|server| server.get(path).is_some());
    }

    /// The body of the reply to a GET of `path`, if that succeeds.
    pub(crate) fn get(&self, path: &str) -> Option<String> {
        let mut stream = TcpStream::connect(self.address()).ok()?;
        let mut reply = String::new();
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", self.address()).as_bytes()).ok()?;
        stream.read_to_string(&mut reply).ok()?;
        let (head, body) = reply.split_once("\r\n\r\n")?;
        head.split(' ').nth(1)?.starts_with('2').then(|| body.to_owned())
    }

    /// All that it has printed.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("server.log")).unwrap_or_default()).into_owned()
    }

    /// The id of its process.
    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    /// For after a signal. Its folder stays.
    pub(crate) fn wait_for_its_end(&mut self) {
        self.process.wait_for_its_end();
    }

    /// Kills it and waits for its end. Its folder stays.
    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The output of {:?}:\n{}", self.command, self.log());
        }
    }
}
