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

/// A server's folder, port and process. Its output is shown if the test fails.
pub(crate) struct Server {
    /// For the server to listen on.
    pub(crate) port: u16,
    command: Command,
    child: Option<Child>,
    folder: TempDir,
}

impl Server {
    /// A server that doesn't run yet. Its folder is its working directory and its home.
    pub(crate) fn new(program: &str) -> Self {
        let (folder, mut command) = (TempDir::new().unwrap(), Command::new(program));
        command.current_dir(&folder).env("HOME", folder.path()).stdin(Stdio::null());
        Self { port: free_port(), command, child: None, folder }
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
        assert!(self.child.is_none(), "the server runs already");
        let log = File::options().create(true).append(true).open(self.path("server.log")).unwrap();
        let spawned = self.command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        self.child = Some(spawned.unwrap_or_else(|error| panic!("can't start {:?}: {error}", self.command)));
        self
    }

    /// Waits until `is_ready`, and fails at once if the server ends.
    pub(crate) fn wait_until(&mut self, mut is_ready: impl FnMut(&Self) -> bool) {
        wait_for(&format!("{:?} to answer", self.command), || {
            let status = self.child.as_mut().expect("the server isn't started").try_wait().unwrap();
            assert_eq!(status, None, "the server has ended");
            is_ready(self).then_some(())
        });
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
        let (mut stream, mut reply) = (TcpStream::connect(self.address()).ok()?, String::new());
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
        self.child.as_ref().expect("the server isn't started").id()
    }

    /// For after a signal. Its folder stays.
    pub(crate) fn wait_for_its_end(&mut self) {
        wait_for("the server to end", || self.child.as_mut()?.try_wait().unwrap());
        self.child = None;
    }

    /// Kills it and waits for its end. Its folder stays.
    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            // It may have ended by itself.
            let _ = child.kill();
            let _ = child.wait();
        }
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
