//! `runtime server` as a process on loopback, and a client of it.

pub(crate) mod jobs;
pub(crate) mod pages;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::daemon::{free_port, wait_for};
use crate::measure::Bench;
use crate::running::Running;

const CLUSTER: &str = include_str!("../../../tests/data/jobs/cluster.json");

/// The tests' cluster, with this name and these nodes.
fn cluster(name: &str, nodes: &str) -> Result<Value> {
    let mut cluster: Value = serde_json::from_str(CLUSTER)?;
    cluster["name"] = name.into();
    cluster["subClusters"][0]["nodes"] = nodes.into();
    Ok(cluster)
}

struct Server {
    process: Running,
    port: u16,
}

impl Server {
    /// Its database is `job.db` in `folder`, which may be there already.
    fn start(bench: &Bench, folder: &Path, clusters: &[Value]) -> Result<Self> {
        for cluster in clusters {
            let folder = folder.join("archive").join(cluster["name"].as_str().unwrap_or_default());
            std::fs::create_dir_all(&folder)?;
            std::fs::write(folder.join("cluster.json"), cluster.to_string())?;
        }
        let port = free_port()?;
        let config = json!({
            "main": {"addr": format!("127.0.0.1:{port}"), "db": "job.db"},
            "archive": {"path": "archive", "delay": "0s"},
            "metric-store": {"retention-in-memory": "48h", "checkpoints": {"directory": "data"}},
        });
        std::fs::write(folder.join("config.json"), config.to_string())?;
        let mut command = bench.runtime();
        let mut process =
            Running::start(command.args(["server", "-loglevel", "err"]).current_dir(folder).stdout(Stdio::null()))?;
        let is_up = wait_for("the server", || match Client::connect(port, "").and_then(|mut one| one.get("/login")) {
            Ok(_) => Some(true),
            Err(_) => process.0.try_wait().ok().flatten().map(|_| false),
        })?;
        ensure!(is_up, "the server has ended");
        Ok(Self { process, port })
    }
}

/// Adds a user with these flags, and returns a token of theirs.
fn add_user(bench: &Bench, folder: &Path, name: &str, flags: &[&str]) -> Result<String> {
    let run = |arguments: &[&str]| {
        let output = bench.runtime().arg("user").args(arguments).current_dir(folder).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.trim().to_owned())
    };
    run(&[&["add", name], flags].concat()).and_then(|_| run(&["token", name]))
}

/// One connection, which is kept open.
struct Client {
    stream: BufReader<TcpStream>,
    token: String,
}

impl Client {
    fn connect(port: u16, token: &str) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), token: token.into() })
    }

    /// The body of a reply that says success. `start` is the method and the path.
    fn call(&mut self, start: &str, body: &str) -> Result<Vec<u8>> {
        let token = &self.token;
        let length = body.len();
        let head = format!("Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}");
        self.stream.get_mut().write_all(format!("{start} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes())?;
        let lines = self.stream.by_ref().lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut reply = vec![0; length.with_context(|| format!("{start}: the reply has no length"))?];
        self.stream.read_exact(&mut reply)?;
        ensure!(head[0].contains(" 20"), "{start}: {}: {:.300}", head[0], String::from_utf8_lossy(&reply));
        Ok(reply)
    }

    fn get(&mut self, path: &str) -> Result<Vec<u8>> {
        self.call(&format!("GET {path}"), "")
    }

    /// With the seconds that it took.
    fn timed(&mut self, path: &str) -> Result<(Vec<u8>, f64)> {
        let began = Instant::now();
        self.get(path).map(|reply| (reply, began.elapsed().as_secs_f64()))
    }

    /// The seconds of a request that passes the same gate as any, and touches no data.
    fn idle_request(&mut self) -> Result<f64> {
        Ok(self.timed("/config/roles")?.1)
    }
}
