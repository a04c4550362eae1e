//! Tests the sources and configuration files of Solanum, a monitoring agent whose configuration ccrt also reads.
//!
//! A source is Solanum's word for a collector, and a round is one call of it. In an expected line, a quoted text before
//! the value is the message's description.

use ccrt_agent::ScheduledCollector;
use ccrt_pipeline::ModuleRegistry;
use serde_json::{Value, json};

use crate::lines::{show, without_times};
use crate::mock_http::{MockHttpServer, closed_port, reply_text};
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::support::{TestDirectory, config_node, process_context, repository_path};

/// A fixture that runs one of Solanum's sources in the test's own process, on a made-up node whose files the test
/// writes.
struct SolanumSourceFixture {
    collector: ScheduledCollector,
    /// The root of the made-up node.
    root: TestDirectory,
}

/// Returns the source that `options` configure, on a node that has no files yet.
fn source(options: Value) -> SolanumSourceFixture {
    let root = TestDirectory::new();
    let modules = ModuleRegistry::new(process_context(&root.path("")));
    let collector = ScheduledCollector::read("test", &config_node(&options), &[], &modules).unwrap();
    SolanumSourceFixture { collector, root }
}

impl SolanumSourceFixture {
    /// Runs one round, and returns its messages in the form of [`show`], without the tag `type=node`.
    fn round(&mut self) -> Vec<String> {
        show(&self.collector.collect().messages).iter().map(|line| line.replace(",type=node", "")).collect()
    }

    /// Writes `text` to the node's file `path`, and then runs one round.
    fn round_with(&mut self, path: &str, text: &str) -> Vec<String> {
        self.root.write(path, text);
        self.round()
    }
}

/// The result of a round without messages.
const NOTHING: [&str; 0] = [];

#[test]
fn cpu() {
    let stat = |user: u32, idle: u32| format!("cpu  {user} 0 0 {idle} 0 0 0 9\ncpu7 0 {idle} 0 {user} 0 0 0\nintr 1\n");
    let mut plain = source(json!({"type": "cpu", "usage-states": {"warning": 0.75, "critical": 0.9}}));
    assert_eq!(plain.round_with("proc/stat", &stat(100, 100)), NOTHING);
    assert_eq!(plain.round_with("proc/stat", &stat(130, 110)), ["cpu usage,state=warning 0.75"]);
    assert_eq!(plain.round_with("proc/stat", &stat(5, 5)), NOTHING);
    assert_eq!(plain.round_with("proc/stat", &stat(10, 10)), ["cpu usage,state=ok 0.5"]);

    let mut detailed = source(json!({"type": "cpu", "per_core": true, "per_state": true}));
    detailed.round_with("proc/stat", &stat(0, 0));
    let lines = detailed.round_with("proc/stat", &stat(30, 10));
    assert_eq!(lines.len(), 16);
    let expected = [
        "cpu state,state=user 0.75",
        "cpu state,state=idle 0.25",
        "cpu core usage,core=cpu7 0.25",
        "cpu core state,core=cpu7,state=nice 0.25",
        "cpu core state,core=cpu7,state=idle 0.75",
        "cpu usage,state=ok 0.75",
    ];
    assert_eq!(lines.iter().filter(|line| !line.ends_with(" 0.0")).collect::<Vec<_>>(), expected);
}

#[test]
fn disk_space() {
    let mut disks = source(json!({"type": "disk_space", "usage-states": {"full": 0}}));
    let mounts = "/dev/a /proc/my\\040disk ext4\n/dev/a / ext4\nnas:/x / nfs\n/dev/sr0 / iso9660\ntmpfs / tmpfs\n/dev/b /proc/gone xfs\n";
    disks.root.write("proc/my disk/file", "").write("proc/self/mounts", mounts);

    // Other tests write to this file system, so compare at a moment when it stands still.
    let usage = || {
        let space = rustix::fs::statvfs(disks.root.path("")).unwrap();
        (space.f_blocks - space.f_bfree) as f64 / space.f_blocks as f64
    };
    wait_until("the usage is that of statvfs", || {
        let before = usage();
        let lines = show(&disks.collector.collect().messages);
        let start = "disk space usage,device=/dev/a,mount=/proc/my disk,state=full,type=node \"Filesystem /dev/a mounted on /proc/my disk is ";
        assert!(lines.len() == 1 && lines[0].starts_with(start), "{lines:?}");
        lines[0].ends_with(&format!(" remaining\" {before:?}"))
    });
}

#[test]
fn disk_stats() {
    // The k-th counter of each device is k times `n`.
    let stats = |n: u32| {
        ["sda", "sda1", "nvme0n1"]
            .map(|name| format!("   8  0 {name}{}\n", (1..=11).map(|k| format!(" {}", k * n)).collect::<String>()))
            .concat()
    };
    let mut usual = source(json!({"type": "disk-stats"}));
    assert_eq!(usual.round_with("proc/diskstats", &stats(1)), NOTHING);

    let expected = [
        "read bytes 1536",
        "read time 4",
        "write bytes 3584",
        "write time 8",
        "io active 18",
        "io time 10",
        "io weighted-time 11",
    ];
    let named = |lines: &[&str], device: &str| {
        let mut full_lines = Vec::new();
        for line in lines {
            let (name, value) = line.rsplit_once(' ').unwrap();
            full_lines.push(format!("disk stats {name},device={device} {value}"));
        }
        full_lines
    };
    assert_eq!(usual.round_with("proc/diskstats", &stats(2)), named(&expected, "sda"));
    assert_eq!(usual.round_with("proc/diskstats", &stats(1)), named(&["io active 9"], "sda"));

    let mut detailed = source(json!({"type": "disk-stats", "devices": ["nvme0n1"], "detailed": true}));
    detailed.round_with("proc/diskstats", &stats(1));
    let lines = detailed.round_with("proc/diskstats", &stats(2));
    assert_eq!(
        [&lines[..2], &lines[4..6]].concat(),
        named(&["read completed 1", "read merged 2", "write completed 5", "write merged 6"], "nvme0n1")
    );
}

#[test]
fn network() {
    // The k-th counter of each interface is k times `n`.
    let dev = |n: u32| {
        ["lo", "eth0"]
            .map(|name| format!("  {name}:{}\n", (1..=16).map(|k| format!("{} ", k * n)).collect::<String>()))
            .concat()
    };
    let second_round = |options| {
        let mut network = source(options);
        assert_eq!(network.round_with("proc/net/dev", &format!("Inter-|\n face |\n{}", dev(1))), NOTHING);
        network.round_with("proc/net/dev", &dev(3))
    };

    let expected = [("rx-bytes", 2), ("rx-packets", 4), ("tx-bytes", 18), ("tx-packets", 20)];
    assert_eq!(
        second_round(json!({"type": "network"})),
        expected.map(|(name, value)| format!("net io {name},interface=eth0 {value}"))
    );

    let lines = second_round(json!({"type": "network", "interfaces": ["lo"], "ignore": [], "detailed": true}));
    assert_eq!(
        (lines.len(), &*lines[7], &*lines[13]),
        (16, "net io rx-multicast,interface=lo 16", "net io tx-colls,interface=lo 28")
    );
}

#[test]
fn load() {
    let expected = [
        r#"process load,state=critical "Load averages: 8.00 1m, 1.50 5m, 0.25 15m" 8.0"#,
        r#"process total "8.00 1.50 0.25 2/131 77" 131"#,
        "process running 2",
    ];
    let mut load = source(json!({"type": "load", "load_states": {"critical": 8, "warning": 4}}));
    assert_eq!(load.round_with("proc/loadavg", "8.00 1.50 0.25 2/131 77\n"), expected);

    let failure =
        r#"solanum source error,state=critical "Failure collecting from load source:\n/proc/loadavg lacks a number" 1"#;
    assert_eq!(load.round_with("proc/loadavg", ""), [failure]);
}

#[test]
fn memory() {
    let mut memory = source(json!({"type": "memory", "usage-states": {"high": 0.6}, "swap-states": {"used": 0.1}}));
    let info = "MemTotal: 1000 kB\nMemFree: 200 kB\nBuffers: 50 kB\nCached: 250 kB\nSwapCached: 1 kB\nShmem: 10 kB\nSReclaimable: 60 kB\n";
    let expected =
        ["memory usage,state=ok 0.5", "memory buffers 0.05", "memory cached 0.3", "swap usage,state=used 0.25"];
    assert_eq!(memory.round_with("proc/meminfo", info), expected[..3]);
    assert_eq!(memory.round_with("proc/meminfo", &format!("{info}SwapTotal: 400 kB\nSwapFree: 300 kB\n")), expected);
}

#[test]
fn uptime() {
    assert_eq!(
        source(json!({"type": "uptime"})).round_with("proc/uptime", "180125.5 99.0\n"),
        [r#"uptime "Up for 2 days, 02:02:05" 180125.5"#]
    );
}

#[test]
fn process() {
    let round = |options| {
        let mut processes = source(options);
        for (id, command, user) in
            [(7, "postgres\0-D\0/db\0", 0), (12, "postgres: writer", 26), (13, "bash\0", 0), (2, "", 0)]
        {
            let sizes = if command.is_empty() { "" } else { "VmSize:\t 4096 kB\nVmRSS:\t 100 kB\n" };
            processes.root.write(&format!("proc/{id}/cmdline"), command);
            let status = format!("Name:\tkthreadd\nUid:\t9\t{user}\t9\t9\n{sizes}");
            processes.root.write(&format!("proc/{id}/status"), status);
        }
        processes.round()
    };

    assert_eq!(
        round(json!({"type": "process", "pattern": "^postgres", "label": "db", "max-states": {"warning": 2}})),
        [
            r#"process count,process=db,state=warning "7 100.0 KB rss 4.0 MB vsize postgres -D /db\n12 100.0 KB rss 4.0 MB vsize postgres: writer" 2"#,
            "process resident-set bytes,process=db 200",
            "process virtual-memory bytes,process=db 8192",
        ]
    );

    for (user, pattern, expected) in [
        (json!("root"), "postgres", "ok 1"),
        (json!(26), "s", "ok 1"),
        (json!(26), "bash", "critical 0"),
        (json!(0), "\\[kthr", "ok 1"),
    ] {
        let line =
            &round(json!({"type": "process", "pattern": pattern, "user": user, "min-states": {"critical": 0}}))[0];
        let (state, count) = expected.split_once(' ').unwrap();
        assert!(
            line.starts_with(&format!("process count,process={pattern},state={state} ")) && line.ends_with(count),
            "{line}"
        );
    }
}

#[test]
fn shell() {
    let command = r"printf 'queue length\t12\tpartition=gpu\tstate=warning\n\nbad line\nratio\t\t0.5\tdescription=a = b\tnonsense\tttl=3\ttime=5\n'";
    let mut shell = source(
        json!({"type": "shell", "shell": "/bin/sh", "command": command, "attributes": {"partition": "all", "rack": 7}}),
    );
    assert_eq!(
        shell.round(),
        ["queue length,partition=gpu,rack=7,state=warning 12", r#"ratio,partition=all,rack=7 "a = b" 0.5"#]
    );
    assert_eq!(source(json!({"type": "shell", "command": "printf 'a\\t1\\n'; exit 1"})).round(), NOTHING);
}

#[test]
fn tcp() {
    let open = MockHttpServer::start(Vec::new());
    let (closed, _held) = closed_port();
    let port = open.port;
    let expected = format!(r#"tcp socket open,port={port},state=ok "TCP port {port} is open on 127.0.0.1" 1"#);
    assert_eq!(source(json!({"type": "tcp", "host": "127.0.0.1", "port": port})).round(), [expected]);

    let expected = format!(
        r#"tcp socket open,port=db,state=critical "Error connecting to TCP port {closed} on 127.0.0.1\nConnection refused (os error 111)" 0"#
    );
    assert_eq!(
        source(json!({"type": "tcp", "host": "127.0.0.1", "port": closed.to_string(), "label": "db"})).round(),
        [expected]
    );
}

#[test]
fn test() {
    let mut random = source(json!({"type": "test", "min-count": 2, "max-count": 4}));
    let rounds: Vec<_> = (0..200).map(|_| random.round()).collect();
    assert_eq!(rounds.iter().map(Vec::len).collect::<std::collections::BTreeSet<_>>(), [2, 3, 4].into());
    assert_eq!(
        rounds.iter().flatten().map(|line| &line[..8]).collect::<std::collections::BTreeSet<_>>(),
        ["test bar", "test baz", "test foo"].into()
    );
    for line in rounds.iter().flatten() {
        let (_, value) = line.rsplit_once(' ').unwrap();
        assert!((0.0..100.0).contains(&value.parse::<f64>().unwrap()));
    }
}

#[test]
fn http() {
    let server = MockHttpServer::start(vec![
        (
            "/json",
            reply_text(
                429,
                "Content-Type: application/json",
                r#"{"sealed": false, "build": {"version": "1.2"}, "nodes": [3]}"#,
            ),
        ),
        (
            "/edn",
            reply_text(
                200,
                "Content-Type: application/edn",
                r#"{:status :up, :build {:version "1.2"}, "load" 2.0 ; note
            :nodes [3] :roles #{:a} :big [5N 1.5M ##Inf "caf\u00e9"]}"#,
            ),
        ),
        ("/text", reply_text(200, "Content-Type: text/plain", "all is well")),
    ]);

    // Checks `path` once, and returns the line about its health, without the name, the label and the time taken.
    let health = |path: &str, checks: Value| {
        let fields = json!({"version": ["build", "version"], "absent": "x"});
        let timeout = if path == "/never" { 200 } else { 60_000 };
        let options = json!({
            "type": "http",
            "url": server.url(path),
            "label": "api",
            "timeout": timeout,
            "response-checks": checks,
            "record-fields": fields,
        });
        let lines = source(options).round();
        assert!(
            lines.len() == 2
                && lines[0].strip_prefix("http url time,label=api ").unwrap().parse::<f64>().unwrap() > 0.0,
            "{lines:?}"
        );

        let line = lines[1].strip_prefix("http url health,label=api,").unwrap();
        match line.split_once("Checked api in ") {
            Some((start, rest)) => format!("{start}{}", rest.split_once(" ms:\\n").unwrap().1),
            None => line.to_owned(),
        }
    };
    let data = |key: Value, value: Value| json!({"type": "data", "key": key, "value": value});

    assert_eq!(health("/text", Value::Null), r#"state=ok "status 200" 1"#);
    assert_eq!(health("/json", Value::Null), r#"state=critical,version=1.2 "status 429 is not in 200" 0"#);
    let checks = json!([
        {"type": "status", "values": [200, "429"]},
        data(json!("sealed"), json!(false)),
        data(json!(["nodes", 0]), json!(3)),
    ]);
    assert_eq!(health("/json", checks), r#"state=ok,version=1.2 "status 429\nsealed: false\nnodes.0: 3" 1"#);

    let checks = json!([data(json!("status"), json!("up")), data(json!("load"), json!(2))]);
    assert_eq!(health("/edn", checks), r#"state=ok,version=1.2 "status: \":up\"\nload: 2.0" 1"#);
    assert_eq!(
        health("/edn", json!([data(json!("x"), json!(1))])),
        r#"state=critical,version=1.2 "x: null is not in 1" 0"#
    );

    let checks = json!([
        {"type": "pattern", "pattern": "is \\w+$"},
        {"type": "pattern", "pattern": "bad"},
        data(json!("a"), json!(1)),
    ]);
    assert_eq!(
        health("/text", checks),
        r#"state=critical "body matches is \\w+$\nbody does not match bad\nthe body is neither JSON nor EDN" 0"#
    );
    assert!(health("/never", Value::Null).starts_with("state=critical \"Error while checking HTTP source: "));

    // The default label is the URL, without its password.
    let with_login =
        source(json!({"type": "http", "url": server.url("/text").replace("//", "//me:hunter2@")})).round().concat();
    assert!(
        with_login.contains(&format!("label={}", server.url("/text"))) && !with_login.contains("hunter2"),
        "{with_login}"
    );
}

#[test]
fn yaml_files_merge_and_print() {
    let dir = node_directory();
    dir.write("proc/uptime", "65.0 1\n").write("conf.d/notes.txt", "");
    dir.write(
        "conf.d/a.yml",
        "---\ndefaults:\n  ttl: 60\n  tags: [solanum]\n  room_name: ö1\noutputs:\n  - type: print\n",
    );
    let b = "defaults: {tags: [hpc, solanum]}\nsources:\n  - &up {type: uptime, period: 60}\n  - {<<: *up, mode: darwin}\n  - {type: memory, mode: bsd, per_cor: yes}\n";

    let run = dir.write("conf.d/b.yaml", b).run(&["run", "--config", "conf.d", "--once", "--root", "."]);
    let output = run
        .expect(
            0,
            &[
                "b.yaml:4:21: sources[1].mode: this source reports nothing",
                "b.yaml:5:31: sources[2].per_cor: unknown key",
            ],
        )
        .stdout;
    let event = r#"{:service "uptime", :metric 65.0, :host "node01", :room-name "ö1", :tags ["solanum" "hpc"], :description "Up for 00:01:05", :ttl 60"#;
    assert_eq!(output.split_once(", :time ").unwrap().0, format!("{:<40}  65.0 (--) {event}", "uptime"));
    assert_eq!(output.lines().count(), 1);

    for (text, complaint) in [
        ("sources: [{type: cpus}]", "c.yml:1:18: sources[0].type: unknown source \"cpus\" (did you mean \"cpu\"?)"),
        ("sources:\n  - type: tcp", "the key \"port\" is missing"),
        (
            "sources:\n  - {type: process, pattern: '('}",
            "c.yml:2:30: sources[0].pattern: this isn't a regular expression",
        ),
        ("sources:\n\t- type: cpu", "not valid YAML"),
    ] {
        dir.write("c.yml", text).run(&["check", "--config", "c.yml"]).expect(2, &[complaint]);
    }

    let example = repository_path("configs/solanum.yml");
    let output = dir.run(&["run", "--once", "--config", example.to_str().unwrap()]).expect(0, &[]).stdout;
    assert!(
        ["cpu usage ", "memory usage ", "process load ", "process count ", "uptime "]
            .iter()
            .all(|service| output.contains(service)),
        "{output}"
    );
}

#[test]
fn a_stop_raises_no_alert_for_the_command_that_it_kills() {
    let dir = TestDirectory::new();
    dir.write("c.yml", "sources: [{type: shell, command: 'touch began; sleep 600'}]\noutputs: [{type: print}]");
    let agent = dir.start(&["run", "--config", "c.yml"]);
    wait_until("the command runs", || dir.path("began").exists());
    assert_eq!(agent.stop().expect(0, &["the agent stopped during a round"]).stdout, "");
}

#[test]
fn sources_work_from_json_each_on_its_own_period() {
    let dir = node_directory();
    dir.write("proc/uptime", "65.0 1\n");
    let collectors = json!({"uptime": {"attributes": {"host": "alias"}}, "often": {"type": "load", "period": 0.05}});
    dir.write("c.json", config_text(&json!({"main": {"interval": "1h"}, "collectors": collectors})));
    assert!(
        without_times(&dir.run(RUN_ONCE).expect_clean())
            .contains(&r#"uptime,hostname=alias,type=node description="Up for 00:01:05",value=65"#)
    );

    let agent = dir.start(&["run", "--config", "c.json", "--root", "."]);
    wait_until("load has had five rounds", || {
        dir.read("stdout").matches("process\\ running").count() >= 5 && dir.read("stdout").contains("uptime")
    });
    assert_eq!(agent.stop().stdout.matches("uptime").count(), 1);
}
