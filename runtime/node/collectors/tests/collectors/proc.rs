//! Tests the collectors that read `/proc`, from a tree of files to exact lines.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use crate::support::{CollectorFixture, assert_contains_lines, assert_lines, lines_containing};

#[test]
fn cpustat_sums_the_node_and_follows_threads_that_come_and_go() {
    let excluded = r#"["cpu_nice", "cpu_system", "cpu_iowait", "cpu_irq", "cpu_softirq", "cpu_steal", "cpu_guest", "cpu_guest_nice"]"#;
    let mut cpu = CollectorFixture::new("cpustat", &format!(r#"{{"exclude_metrics": {excluded}}}"#));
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
    let mut load = CollectorFixture::new("loadavg", r#"{"exclude_metrics": ["load_five"]}"#);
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
    let mut memory = CollectorFixture::new("memstat", r#"{"numa_stats": true, "exclude_metrics": ["mem_free"]}"#);
    memory.write("proc/meminfo", meminfo).write("sys/devices/system/node/node0/meminfo", "");
    let lines = memory
        .write(
            "sys/devices/system/node/node2/meminfo",
            "Node 2 MemTotal: 500 kB\nNode 2 MemFree: 100 kB\nNode 2 Shmem: 7 kB\n",
        )
        .round();
    assert_eq!(lines.len(), 2 * 32 + 1);
    assert_contains_lines(
        &lines,
        [
            "mem_used,type=node,unit=kB value=385",
            "mem_hugepages_total,type=node value=8",
            "mem_direct_mapped_4m,type=node value=0",
            "mem_used,type=memoryDomain,type-id=2,unit=kB value=400",
            "/sys/devices/system/node/node0/meminfo: MemTotal or MemFree is missing",
        ],
    );

    let lines = memory.write("proc/meminfo", "MemTotal: 1000 kB\nMemFree: 1 kB\n").remove("sys").round();
    assert_eq!((lines.len(), &*lines[31]), (32, "mem_used,type=node,unit=kB value=999"));
    assert!(
        CollectorFixture::new("memstat", r#"{"node_stats": false}"#).write("proc/meminfo", meminfo).round().is_empty()
    );
}

#[test]
fn netstat_totals_rates_and_aliases() {
    let net_dev =
        |bytes: u64| format!("Inter-|\n face |\n    lo: 1 1 0 0 0 0 0 0 1 1\n  ens1:{bytes} 2 0 0 0 0 0 0 3 4\n");
    let options = r#"{"include_devices": ["eth0"], "interface_aliases": {"eth0": ["ens1"]}, "send_derived_values": true,
        "exclude_metrics": ["net_pkts_in", "net_pkts_in_bw", "net_pkts_out", "net_pkts_out_bw", "net_bytes_out"]}"#;
    let mut net = CollectorFixture::new("netstat", options);
    let line =
        |name: &str, rest: &str| format!("net_bytes_{name},stype=network,stype-id=ens1,type=node,unit=bytes{rest}");
    let idle = line("out_bw", "/sec value=0");

    assert_eq!(net.write("proc/net/dev", &net_dev(5000)).round(), [line("in", " value=5000i")]);
    assert_eq!(net.write("proc/net/dev", &net_dev(10)).round(), [line("in", " value=10i"), idle.clone()]);
    assert_eq!(
        net.write("proc/net/dev", &net_dev(35)).round(),
        [line("in", " value=35i"), line("in_bw", "/sec value=2.5"), idle]
    );
    assert_eq!(
        net.write("proc/net/dev", "").round(),
        ["/proc/net/dev: it has none of the interfaces in include_devices"]
    );

    assert_eq!(CollectorFixture::new("netstat", "{}").write("proc/net/dev", &net_dev(u64::MAX)).round().len(), 8);
    assert!(
        CollectorFixture::new("netstat", r#"{"send_abs_values": false}"#)
            .write("proc/net/dev", &net_dev(1))
            .round()
            .is_empty()
    );
}

#[test]
fn iostat_gives_differences() {
    let stats = |reads: u64, in_flight: u64| {
        ["sda", "sdb", "loop0"].map(|name| format!(" 8 0 {name} {reads} 0 0 0 0 0 0 0 {in_flight} 0 0\n")).concat()
    };
    let mut io = CollectorFixture::new("iostat", r#"{"exclude_devices": ["sdb"], "exclude_metrics": ["read_ms"]}"#);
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
    let mut disk =
        CollectorFixture::new("diskstat", r#"{"exclude_mounts": ["scratch"], "exclude_metrics": ["disk_free"]}"#);
    let mounts = "/dev/a /my\\040data x\n/dev/a / x\n/dev/b /boot x\n/dev/loop0 / x\n/dev/c /scratch x\n/dev/d /gone x\ntmpfs / x\n";
    let lines = disk
        .write("my data/f", "")
        .write("boot/f", "")
        .write("scratch/f", "")
        .write("proc/self/mounts", mounts)
        .round();

    let space = rustix::fs::statvfs(disk.path("")).unwrap();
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
    assert_eq!(
        disk.write("proc/self/mounts", "tmpfs / x\n").round(),
        ["part_max_used,type=node,unit=percent value=0i"]
    );
}

#[test]
fn a_lost_round_does_not_double_the_next_difference() {
    let mut io = CollectorFixture::new("iostat", "{}");
    assert!(io.write("proc/diskstats", "8 0 sda 100\n").round().is_empty());
    assert_eq!(io.remove("proc").round(), ["/proc/diskstats: No such file or directory (os error 2)"]);
    assert!(io.write("proc/diskstats", "8 0 sda 300\n").round().is_empty());
    assert_eq!(io.write("proc/diskstats", "8 0 sda 400\n").round(), ["io_reads,device=sda,type=node value=100i"]);
}

#[test]
fn names_are_escaped_or_else_left_out_alone() {
    let mut io = CollectorFixture::new("iostat", "{}");
    let stats = "8 0 a,b=c 1\n8 1 ends\\ 1\n8 2 bell\u{7} 1\n";
    io.write("proc/diskstats", stats).round();
    assert_eq!(io.round(), [r"io_reads,device=a\,b\=c,type=node value=0i"]);
}

#[test]
fn schedstat_adds_running_and_waiting() {
    let stats = |running: u64, waiting: u64| {
        format!("version 15\ncpu0 0 0 0 0 0 0 {running} {waiting} 9\ndomain0 3 1\ncpu5 0 0 0 0 0 0 7 7 9\ncpu6 1\n")
    };
    let mut load = CollectorFixture::new("schedstat", "{}");
    assert!(load.write("proc/schedstat", &stats(1000, 0)).round().is_empty());
    assert!(load.last_round.is_baseline);
    let idle = "cpu_load_core,type=hwthread,type-id=5 value=0";
    assert_eq!(
        load.write("proc/schedstat", &stats(10_000_001_000, 5_000_000_000)).round(),
        ["cpu_load_core,type=hwthread,type-id=0 value=1.5", idle]
    );
    assert_eq!(load.last_meta(), "group=SCHEDSTAT source=SchedstatCollector");
    assert_eq!(
        load.write("proc/schedstat", &stats(5, 90_000_000_000)).round(),
        [idle],
        "one part of the sum was reset"
    );
}

#[test]
fn cpufreq_cpuinfo_reports_the_first_thread_of_each_core() {
    let section = |(id, socket, core, clock): (u32, u32, u32, &str)| {
        format!("processor\t: {id}\ncpu MHz\t\t: {clock}\nphysical id\t: {socket}\ncore id\t\t: {core}\n\n")
    };
    let mut clocks = CollectorFixture::new("cpufreq_cpuinfo", "{}");
    let cpus = [(0, 0, 0, "2400.000"), (1, 1, 0, "800.5"), (2, 0, 0, "2399.0"), (3, 1, 1, "nan")];
    assert_lines(
        clocks.write("proc/cpuinfo", &cpus.map(section).concat()).round(),
        "cpufreq,package_id=0,type=hwthread,type-id=0,unit=MHz value=2400
        cpufreq,package_id=1,type=hwthread,type-id=1,unit=MHz value=800.5",
    );
    assert_eq!(clocks.last_meta(), "group=CPU source=CPUFreqCpuInfoCollector");
    assert_eq!(
        clocks.write("proc/cpuinfo", "processor : 7\ncpu MHz : 1000\n").round(),
        ["cpufreq,package_id=0,type=hwthread,type-id=7,unit=MHz value=1000"]
    );
    assert_eq!(clocks.write("proc/cpuinfo", "processor : 0\n").round(), ["/proc/cpuinfo: it has no clock frequencies"]);
}

/// Returns a `/proc/self/mountstats` with three NFS mounts, whose first and seventh counts are `bytes`.
fn mountstats(bytes: u64) -> String {
    let mount = |server: &str, path: &str, kind: &str| {
        format!(
            "device {server} mounted on {path} with fstype {kind}\n\topts:\trw\n\tbytes:\t{bytes} 2 3 4 5 6 {bytes} 8\n"
        )
    };
    [
        mount("a:/home", "/home", "nfs4 statvers=1.1"),
        "device nfsd mounted on /proc/fs/nfsd with fstype nfsd\n".into(),
        mount("b:/apps", "/apps", "nfs statvers=1.1"),
        mount("c:/data", "/data", "nfs statvers=1.1"),
    ]
    .concat()
}

#[test]
fn nfsiostat_totals_by_mount() {
    let mut nfs =
        CollectorFixture::new("nfsiostat", r#"{"exclude_filesystem": ["/apps"], "exclude_filesystems": ["c:/data"]}"#);
    let expected = |bytes| {
        let names = ["nread", "nwrite", "dread", "dwrite", "nfsread", "nfswrite", "pageread", "pagewrite"];
        let line =
            |(name, value)| format!("nfsio_{name},stype=filesystem,stype-id=/home,type=node,unit=bytes value={value}i");
        names.into_iter().zip([bytes, 2, 3, 4, 5, 6, bytes, 8]).map(line).collect::<Vec<_>>()
    };
    for bytes in [100, 200] {
        assert_eq!(nfs.write("proc/self/mountstats", &mountstats(bytes)).round(), expected(bytes));
    }
    assert_eq!(nfs.last_meta(), "group=NFS source=NfsIOStatCollector");

    assert!(nfs.write("proc/self/mountstats", "device x mounted on / with fstype ext4\n").round().is_empty());
    assert_eq!(nfs.probe(), "no NFS file system is mounted");
}

#[test]
fn nfsiostat_rates_by_server() {
    let options = r#"{"use_server_as_stype": true, "send_abs_values": false, "send_derived_values": true,
        "exclude_filesystem": ["/apps", "/data"], "exclude_metrics": ["nwrite", "oread", "dwrite", "nfsread", "nfswrite", "nfsio_pagewrite_bw"]}"#;
    let mut nfs = CollectorFixture::new("nfsiostat", options);
    assert!(nfs.write("proc/self/mountstats", &mountstats(100)).round().is_empty());
    assert_lines(
        nfs.write("proc/self/mountstats", &mountstats(125)).round(),
        "nfsio_nread_bw,stype=filesystem,stype-id=a:/home,type=node,unit=bytes/sec value=2.5
        nfsio_pageread_bw,stype=filesystem,stype-id=a:/home,type=node,unit=4K_pages/s value=2.5",
    );
}

#[test]
fn loadavg_keeps_the_digits_of_the_kernel() {
    let lines = CollectorFixture::new("loadavg", "{}").write("proc/loadavg", "0.52 1024.07 0.00 1/2 3\n").round();
    assert_eq!(
        lines[..3],
        ["load_one,type=node value=0.52", "load_five,type=node value=1024.07", "load_fifteen,type=node value=0"]
    );
}

/// Writes `complete` and then `damaged` to `file`, twice each, and checks that the collector reports the same for both.
///
/// procfs parses a complete entry, and the collector itself reads the columns of an entry that procfs refuses.
#[track_caller]
fn assert_same_lines(collector: &str, file: &str, complete: &str, damaged: &str, line_count: usize) {
    let [from_complete, from_damaged] = [complete, damaged].map(|text| {
        let mut node = CollectorFixture::new(collector, "{}");
        node.write(file, &text.replace('#', "")).round();
        // A `#` stands for a digit that is added in the second round, so that each difference is another number.
        node.write(file, &text.replace('#', "0")).round()
    });
    assert_eq!(lines_containing(" value=", &from_complete).len(), line_count, "{from_complete:?}");
    assert_eq!(from_complete, from_damaged);
}

#[test]
fn damage_outside_the_reported_columns_changes_nothing() {
    let counts = |last: u32| -> String { (1..=last).map(|count| format!(" {count}#")).collect() };

    let disk = format!("sda{}\n", counts(17));
    assert_same_lines("iostat", "proc/diskstats", &format!("8 0 {disk}"), &format!("8 x {disk}"), 17);

    assert_same_lines(
        "netstat",
        "proc/net/dev",
        &format!("eth0:{}\n", counts(16)),
        &format!("eth0:{}\n", counts(10)),
        4,
    );

    let heading = "device a:/home mounted on /home with fstype nfs4 statvers=1.1\n";
    let details = format!("\topts:\trw\n\tage:\t5\n\tcaps:\tcaps=0x1\n\tsec:\tflavor=1\n\tevents:\t{}\n", counts(27));
    let bytes = format!("\tbytes:\t{}\n\tper-op statistics\n\t NULL: 0 0 0 0 0 0 0 0\n\n", counts(8));
    let complete = format!("{heading}{details}{bytes}");
    assert_same_lines("nfsiostat", "proc/self/mountstats", &complete, &format!("{heading}{bytes}"), 8);
}
