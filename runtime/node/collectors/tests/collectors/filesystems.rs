//! Tests the collectors that run a file system's own tool: gpfs, lustrestat, nfsstat and beegfs.
//!
//! `round()` calls the collector once, and returns its lines and then any error. The last argument of
//! `install_printing` is the mock program's exit code.

use crate::support::{CollectorFixture, MockPrograms, assert_lines, lines_containing, strip_tags, with_mock_programs};

/// Installs a mock `mmpmon` as `name`, which reports the file systems `work` and `home`.
///
/// The first counter is `step`, the second twice that, and so on.
fn install_mmpmon(programs: &MockPrograms, name: &str, step: u64) {
    let keys = ["_br_", "_bw_", "_oc_", "_cc_", "_rdc_", "_wc_", "_dir_", "_iu_"];
    let counters: String = (1..).zip(keys).map(|(factor, key)| format!(" {key} {}", factor * step)).collect();
    let line = |filesystem| {
        format!("_fs_io_s_ _n_ 10.0.0.1 _nn_ n1 _rc_ 0 _t_ 1700000000 _tu_ 5 _cl_ c _fs_ {filesystem} _d_ 2{counters}")
    };
    programs.install(name, &format!("[ \"$(cat)\" = 'once fs_io_s' ] && echo '{}\n\n{}'", line("work"), line("home")));
}

#[test]
fn gpfs_in_every_form() {
    with_mock_programs(|programs| {
        let options = r#"{"mmpmon_path": "other", "use_sudo": true, "exclude_filesystem": ["home"], "send_abs_values": true,
            "send_diff_values": true, "send_derived_values": true, "send_total_values": true}"#;
        let mut node = CollectorFixture::new("gpfs", options);
        install_mmpmon(programs, "other", 100);
        assert_eq!(node.round().len(), 11);
        assert_eq!(programs.take_calls(), ["sudo -n other -p -s", "other -p -s"]);

        install_mmpmon(programs, "other", 110);
        // Each row has a metric's name, the name of its rate, its unit, and its value as a multiple of the step.
        let quantities = [
            ("bytes_read", "bw_read", "bytes", 1),
            ("bytes_written", "bw_write", "bytes", 2),
            ("num_reads", "reads_rate", "requests", 5),
            ("num_writes", "writes_rate", "requests", 6),
            ("num_opens", "opens_rate", "requests", 3),
            ("num_closes", "closes_rate", "requests", 4),
            ("num_readdirs", "readdirs_rate", "requests", 7),
            ("num_inode_updates", "inode_updates_rate", "requests", 8),
            ("bytes_total", "bw_total", "bytes", 1 + 2),
            ("iops", "iops_rate", "requests", 5 + 6),
            ("metaops", "metaops_rate", "requests", 3 + 4 + 7 + 8),
        ];
        let expected = quantities.map(|(name, rate, unit, factor)| {
            [
                format!("gpfs_{name},unit={unit} value={}i", factor * 110),
                format!("gpfs_{name}_diff,unit={unit} value={}i", factor * 10),
                format!("gpfs_{rate},unit={unit}/sec value={factor}"),
            ]
        });
        assert_eq!(strip_tags(",filesystem=work,type=node", node.round()), expected.concat());
        assert_eq!(node.last_meta(), "group=GPFS source=GpfsCollector");
    });
}

#[test]
fn gpfs_bandwidths_and_bad_answers() {
    with_mock_programs(|programs| {
        let mut node = CollectorFixture::new("gpfs", r#"{"send_bandwidths": true, "exclude_filesystems": ["home"]}"#);
        install_mmpmon(programs, "mmpmon", 10);
        assert_eq!(node.round().len(), 8);
        install_mmpmon(programs, "mmpmon", 20);
        assert_lines(
            strip_tags(",filesystem=work,type=node,unit=bytes/sec", lines_containing("/sec", &node.round())),
            "gpfs_bw_read value=1\ngpfs_bw_write value=2\ngpfs_bw_total value=3",
        );

        programs.install_printing("mmpmon", "_fs_io_s_ _rc_ 5 _fs_ old\n_fs_io_s_ _rc_ 0 _fs_ work _br_ 3 _bw_", 0);
        assert_eq!(
            node.round(),
            ["gpfs_bytes_read,filesystem=work,type=node,unit=bytes value=3i", "mmpmon: the status of old is 5"]
        );

        programs.install_printing("mmpmon", "_fs_io_s_ _rc_ 1 _cl_ - _fs_ - _d_ 0", 0);
        assert_eq!(node.round(), ["mmpmon: it reports no file system"]);
    });
}

/// Returns the output of `lctl` for one file system, which has had `step` reads and `step` opens.
fn lustre_stats(step: u64) -> String {
    let reads = step;
    let bytes = step * 4096;
    format!(
        "llite.work-ffff01.stats=\nsnapshot_time 1700000000.1 secs.nsecs\nread_bytes {reads} samples [bytes] 1 9 {bytes} 77\n\
        write_bytes 2 samples [bytes] 1 9 10\nopencount 99 samples [reqs]\nopen {step} samples [usecs] 0 1 8\n\
        close 4 samples [regs]\ngetattr 5 samples [regs]\nstatfs 6 samples [regs]\ninode_permission 7 samples [regs]"
    )
}

#[test]
fn lustrestat_totals_by_default() {
    with_mock_programs(|programs| {
        let mut node = CollectorFixture::new("lustrestat", "{}");
        programs.install_printing("lctl", &lustre_stats(10), 0);
        assert_lines(
            strip_tags(",device=work-ffff01,type=node", node.round()),
            "lustre_read_requests,unit=requests value=10i
            lustre_write_requests,unit=requests value=2i
            lustre_read_bytes,unit=bytes value=40960i
            lustre_write_bytes,unit=bytes value=10i
            lustre_open value=10i
            lustre_close value=4i
            lustre_setattr value=0i
            lustre_getattr value=5i
            lustre_statfs value=6i
            lustre_inode_permission value=7i",
        );
        assert_eq!(node.last_meta(), "group=Lustre source=LustreCollector");

        programs.install_printing("lctl", &format!("{}\nllite.home-ffff02.stats=", lustre_stats(10)), 2);
        let lines = node.round();
        assert_eq!((lines_containing("home-ffff02", &lines).len(), &*lines[20]), (10, "lctl: exit status: 2: \"\""));
    });
}

#[test]
fn lustrestat_differences_and_rates() {
    with_mock_programs(|programs| {
        let options = r#"{"lctl_command": "other", "use_sudo": true, "send_abs_values": false, "send_diff_values": true,
            "send_derived_values": true, "exclude_metrics": ["setattr", "getattr", "statfs", "lustre_close_diff"]}"#;
        let mut node = CollectorFixture::new("lustrestat", options);
        programs.install_printing("other", &lustre_stats(10), 0);
        assert!(node.round().is_empty());
        assert_eq!(programs.take_calls()[0], "sudo -n other get_param llite.*.stats");

        programs.install_printing("other", &lustre_stats(15), 0);
        assert_lines(
            strip_tags(",device=work-ffff01,type=node", node.round()),
            "lustre_read_requests_diff,unit=requests value=5i
            lustre_read_requests_rate,unit=requests/sec value=0.5
            lustre_write_requests_diff,unit=requests value=0i
            lustre_write_requests_rate,unit=requests/sec value=0
            lustre_read_bytes_diff,unit=bytes value=20480i
            lustre_read_bw,unit=bytes/sec value=2048
            lustre_write_bytes_diff,unit=bytes value=0i
            lustre_write_bw,unit=bytes/sec value=0
            lustre_open_diff value=5i
            lustre_inode_permission_diff value=0i",
        );

        programs.install_printing("other", &lustre_stats(1), 0);
        assert!(lines_containing("read", &node.round()).is_empty(), "the statistics were cleared");
    });
}

#[test]
fn nfsstat_follows_operations_that_come_and_go() {
    with_mock_programs(|programs| {
        let mut v3 = CollectorFixture::new("nfs3stat", r#"{"exclude_metrics": ["nfs3_total"], "nfsstat": "other"}"#);
        let mut v4 = CollectorFixture::new("nfs4stat", r#"{"exclude_metrics": ["total"]}"#);
        // Runs a round of both collectors, where the counts that grow are at `count`.
        let mut rounds = |count: u64, extra_line: &str| {
            let text = format!(
                "nfs v3 server  read:  {count}\nnfs v4 server  read:  1\n------------- ------------- --------\n\
                nfs v4 client  total:  {count}\nnfs v4 client  read:  {count}\nnfs v3 server total: 1\n{extra_line}"
            );
            for name in ["nfsstat", "other"] {
                programs.install_printing(name, &text, 0);
            }
            [v3.round(), v4.round()].concat()
        };

        assert!(rounds(100, "").is_empty());
        assert_eq!(programs.take_calls(), ["other -l --all", "nfsstat -l --all"]);
        assert_eq!(
            rounds(107, "nfs v4 client open_noat: 5000"),
            ["nfs3_read,type=node value=7i", "nfs4_read,type=node value=7i"]
        );
        assert_eq!(rounds(3, "nfs v4 client open_noat: 5002"), ["nfs4_open_noat,type=node value=2i"]);
        assert_eq!(v4.last_meta(), "group=NFS source=Nfs4Collector version=v4");

        programs.install_printing("nfsstat", "", 0);
        assert_eq!(v4.round(), ["nfsstat: it reports no NFS v4 calls"]);
    });
}

/// Two mounts of BeeGFS On Demand and an ordinary BeeGFS mount, as lines of `/proc/self/mounts`.
const BEEGFS_MOUNTS: &str = "beegfs_ondemand /mnt/a beegfs\nbeegfs_ondemand /mnt/b beegfs\nbeegfs_nodev /work beegfs\n";

/// Returns the number of lines about `/mnt/a`, and a list of the lines whose value isn't 0.
fn count_and_nonzero(lines: Vec<String>) -> (usize, String) {
    let lines = strip_tags(",filesystem=/mnt/a,type=node", lines);
    let count = lines.len();
    let nonzero: Vec<_> = lines.into_iter().filter(|line| !line.ends_with("=0")).collect();
    (count, nonzero.join(", "))
}

#[test]
fn beegfs_meta_sums_what_is_excluded() {
    with_mock_programs(|programs| {
        let options = r#"{"exclude_filesystem": ["/mnt/b"], "exclude_metrics": ["ack", "beegfs_cmeta_entInf"]}"#;
        let mut node = CollectorFixture::new("beegfs_meta", options);
        assert!(node.write("proc/self/mounts", "").round().is_empty());
        assert_eq!(node.probe(), "no BeeGFS On Demand file system is mounted");

        programs.install_printing(
            "beegfs-ctl",
            "====== 0 s ======\nSum:  20 [sum]  2 [ack]  3 [entInf]  15 [refrEnt]\nn1 9 [sum]",
            0,
        );
        assert_eq!(
            count_and_nonzero(node.write("proc/self/mounts", BEEGFS_MOUNTS).round()),
            (38, "beegfs_cmeta_sum value=20, beegfs_cmeta_refrEn value=15, beegfs_cmeta_other value=5".into())
        );
        assert_eq!(programs.take_calls(), ["beegfs-ctl --clientstats --nodetype=meta --mount=/mnt/a --allstats"]);

        programs.install_printing("beegfs-ctl", "Sum: 1 [open] inf [stat] 4 [new] [", 0);
        assert_eq!(count_and_nonzero(node.round()), (38, "beegfs_cmeta_open value=1".into()));
        assert_eq!(node.last_meta(), "group=BeegfsMeta source=BeegfsMetaCollector");
    });
}

#[test]
fn beegfs_storage_outlives_a_failing_mount() {
    with_mock_programs(|programs| {
        let mut node =
            CollectorFixture::new("beegfs_storage", r#"{"beegfs_path": "other", "exclude_filesystems": ["/none"]}"#);
        node.write("proc/self/mounts", BEEGFS_MOUNTS);
        for rate in [1.5, 2.25] {
            let script =
                format!("[ $2$3 = --nodetype=storage--mount=/mnt/a ] && read line && echo 'Sum: {rate} [MiB-wr/s]'");
            programs.install("other", &script);
            let mut lines = node.round();
            assert_eq!(lines.pop().unwrap(), "other: exit status: 1: \"\"");
            assert_eq!(count_and_nonzero(lines), (18, format!("beegfs_cstorage_MiB-wr/s value={rate}")));
        }
        assert_eq!(node.last_meta(), "group=BeegfsStorage source=BeegfsStorageCollector");
    });
}
