//! The `/proc` collectors, from a tree of files to exact lines.
#![cfg(test)]

use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_collectors::{Collector, Round, configure};
use ccrt_config::{Node, Warnings};
use ccrt_message::line_protocol::{MetaAsTags, WriteOptions, Writer};
use ccrt_message::{Batch, SeriesTable};
use ccrt_system::Host;

struct Fixture {
    root: tempfile::TempDir,
    collector: Box<dyn Collector>,
    clock: Instant,
}

impl Fixture {
    fn new(name: &str, options: &str) -> Self {
        let (root, warnings) = (tempfile::tempdir().unwrap(), Warnings::default());
        let options = Node::parse("c.json", options, &warnings).unwrap();
        let collector = configure(name, options.table().unwrap(), Arc::new(Host::new(root.path()))).unwrap();
        assert_eq!(warnings.take(), []);
        Self { root, collector, clock: Instant::now() }
    }

    fn write(&mut self, path: &str, text: &str) -> &mut Self {
        let path = self.root.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
        self
    }

    /// The lines of a round ten seconds after the last, with the unit as a tag, and any failure.
    fn round(&mut self) -> Vec<String> {
        self.clock += Duration::from_secs(10);
        let mut round = Round { time: 0, instant: self.clock, ..Round::now() };
        let failure = self.collector.collect(&mut round).err();
        let (mut table, mut batch, mut text) = (SeriesTable::default(), Batch::default(), Vec::new());
        round.messages.iter().for_each(|message| batch.push_message(message, &mut table));
        let options = WriteOptions { meta: MetaAsTags::Keys(vec!["unit".into()]), ..WriteOptions::default() };
        assert_eq!(Writer::new(options).write(&batch, &table, &mut text), 0);
        let lines = str::from_utf8(&text).unwrap().lines().map(|line| line.strip_suffix(" 0").unwrap().to_owned());
        lines.chain(failure.map(|failure| failure.0.replace(self.root.path().to_str().unwrap(), ""))).collect()
    }
}

#[test]
fn cpustat_sums_the_node_and_follows_threads_that_come_and_go() {
    let excluded = r#"["cpu_nice", "cpu_system", "cpu_iowait", "cpu_irq", "cpu_softirq", "cpu_steal", "cpu_guest", "cpu_guest_nice"]"#;
    let mut cpu = Fixture::new("cpustat", &format!(r#"{{"exclude_metrics": {excluded}}}"#));
    let first = cpu.write("proc/stat", "cpu  100 0 0 100\ncpu0 50 0 0 50\ncpu4 50 0 0 50\nintr 5\n").round();
    assert_eq!(first, ["num_cpus,type=node value=2i"]);
    // Thread 4 has more ticks than the interval.
    assert_eq!(
        cpu.write("proc/stat", "cpu  1350 0 100 750\ncpu0 300 0 100 700\ncpu4 1060 0 0 50\n").round(),
        [
            "cpu_user,type=node,unit=Percent value=125",
            "cpu_idle,type=node,unit=Percent value=65",
            "cpu_used,type=node,unit=Percent value=135",
            "cpu_user,type=hwthread,type-id=0,unit=Percent value=25",
            "cpu_idle,type=hwthread,type-id=0,unit=Percent value=65",
            "cpu_used,type=hwthread,type-id=0,unit=Percent value=35",
            "cpu_user,type=hwthread,type-id=4,unit=Percent value=100",
            "cpu_idle,type=hwthread,type-id=4,unit=Percent value=0",
            "cpu_used,type=hwthread,type-id=4,unit=Percent value=100",
            "num_cpus,type=node value=2i",
        ]
    );
    assert_eq!(cpu.write("proc/stat", "cpu0 1 0 100 800\n").round(), ["num_cpus,type=node value=1i"], "a reset");
    assert_eq!(cpu.write("proc/stat", "cpu4 9999 0 0 50\n").round(), ["num_cpus,type=node value=1i"], "a return");
    assert_eq!(cpu.write("proc/stat", "").round(), ["/proc/stat: there is no line for a CPU"]);
}

#[test]
fn loadavg_keeps_what_it_can_read() {
    let mut load = Fixture::new("loadavg", r#"{"exclude_metrics": ["load_five"]}"#);
    assert_eq!(load.round(), ["/proc/loadavg: No such file or directory (os error 2)"]);
    assert_eq!(
        load.write("proc/loadavg", "1.84 1.94 0.93 2/131 77\n").round(),
        [
            "load_one,type=node value=1.84",
            "load_fifteen,type=node value=0.93",
            "proc_run,type=node value=2i",
            "proc_total,type=node value=131i"
        ]
    );
    assert_eq!(
        load.write("proc/loadavg", "1 nan").round(),
        ["load_one,type=node value=1", "/proc/loadavg: there is no number for load_five"]
    );
}

#[test]
fn memstat_for_the_node_and_its_domains() {
    let meminfo =
        "MemTotal: 1000 kB\nMemFree: 400 kB\nBuffers: 10 kB\nCached: 200 kB\nShmem: 5 kB\nHugePages_Total:   8\n";
    let mut memory = Fixture::new("memstat", r#"{"numa_stats": true, "exclude_metrics": ["mem_free"]}"#);
    memory.write("proc/meminfo", meminfo).write("sys/devices/system/node/node0/meminfo", "");
    let lines = memory
        .write(
            "sys/devices/system/node/node2/meminfo",
            "Node 2 MemTotal: 500 kB\nNode 2 MemFree: 100 kB\nNode 2 Shmem: 7 kB\n",
        )
        .round();
    assert_eq!(lines.len(), 2 * 32 + 1);
    for line in [
        "mem_used,type=node,unit=kB value=385",
        "mem_hugepages_total,type=node value=8",
        "mem_direct_mapped_4m,type=node value=0",
        "mem_used,type=memoryDomain,type-id=2,unit=kB value=400",
        "/sys/devices/system/node/node0/meminfo: MemTotal or MemFree is missing",
    ] {
        assert!(lines.iter().any(|found| found == line), "{line} isn't in {lines:#?}");
    }
    assert!(Fixture::new("memstat", r#"{"node_stats": false}"#).write("proc/meminfo", meminfo).round().is_empty());
}

#[test]
fn netstat_totals_rates_and_aliases() {
    let dev = |bytes: u64| format!("Inter-|\n face |\n    lo: 1 1 0 0 0 0 0 0 1 1\n  ens1:{bytes} 2 0 0 0 0 0 0 3 4\n");
    let options = r#"{"include_devices": ["eth0"], "interface_aliases": {"eth0": ["ens1"]}, "send_derived_values": true,
        "exclude_metrics": ["net_pkts_in", "net_pkts_in_bw", "net_pkts_out", "net_pkts_out_bw", "net_bytes_out"]}"#;
    let mut net = Fixture::new("netstat", options);
    let line =
        |name: &str, rest: &str| format!("net_bytes_{name},stype=network,stype-id=ens1,type=node,unit=bytes{rest}");
    let idle = line("out_bw", "/sec value=0");
    assert_eq!(net.write("proc/net/dev", &dev(5000)).round(), [line("in", " value=5000i")]);
    assert_eq!(net.write("proc/net/dev", &dev(10)).round(), [line("in", " value=10i"), idle.clone()]);
    assert_eq!(
        net.write("proc/net/dev", &dev(35)).round(),
        [line("in", " value=35i"), line("in_bw", "/sec value=2.5"), idle]
    );
    assert_eq!(
        net.write("proc/net/dev", "").round(),
        ["/proc/net/dev: it has none of the interfaces in include_devices"]
    );

    assert_eq!(Fixture::new("netstat", "{}").write("proc/net/dev", &dev(u64::MAX)).round().len(), 8);
    assert!(Fixture::new("netstat", r#"{"send_abs_values": false}"#).write("proc/net/dev", &dev(1)).round().is_empty());
}

#[test]
fn iostat_gives_differences() {
    let stats = |reads: u64, in_flight: u64| {
        ["sda", "sdb", "loop0"].map(|name| format!(" 8 0 {name} {reads} 0 0 0 0 0 0 0 {in_flight} 0 0\n")).concat()
    };
    let mut io = Fixture::new("iostat", r#"{"exclude_devices": ["sdb"], "exclude_metrics": ["io_read_ms"]}"#);
    assert_eq!(io.write("proc/diskstats", &stats(900, 5)).round(), ["io_ioops,device=sda,type=node value=5i"]);
    let lines = io.write("proc/diskstats", &stats(907, 2)).round();
    assert_eq!(
        (lines.len(), &*lines[0], &*lines[7]),
        (10, "io_reads,device=sda,type=node value=7i", "io_ioops,device=sda,type=node value=2i")
    );
    assert_eq!(io.write("proc/diskstats", &stats(1, 0)).round()[0], "io_reads_merged,device=sda,type=node value=0i");
}

#[test]
fn diskstat_reports_each_device_once() {
    let mut disk = Fixture::new("diskstat", r#"{"exclude_mounts": ["scratch"], "exclude_metrics": ["disk_free"]}"#);
    let mounts = "/dev/a /my\\040data x\n/dev/a / x\n/dev/b /boot x\n/dev/loop0 / x\n/dev/c /scratch x\n/dev/d /gone x\ntmpfs / x\n";
    let lines = disk
        .write("my data/f", "")
        .write("boot/f", "")
        .write("scratch/f", "")
        .write("proc/self/mounts", mounts)
        .round();
    let space = rustix::fs::statvfs(disk.root.path()).unwrap();
    let total = space.f_blocks * space.f_frsize / 1_000_000_000;
    assert_eq!(
        (lines.len(), &lines[0]),
        (2, &format!("disk_total,device=/dev/a,type=node,unit=GBytes value={total}u"))
    );
    let fullest: u64 = lines[1]
        .strip_prefix("part_max_used,type=node,unit=percent value=")
        .unwrap()
        .trim_end_matches('i')
        .parse()
        .unwrap();
    assert!(fullest.abs_diff(100 - 100 * space.f_bfree / space.f_blocks) <= 2 + 100 / total.max(1));
}
