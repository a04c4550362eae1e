//! What holds for all collectors.

use ccrt_collectors::names;

use crate::support::{Fixture, complaints, in_own_process};

/// Options that keep a collector from the libraries of the machine that runs the test.
fn options_of(name: &str) -> &'static str {
    match name {
        "likwid" => r#"{"liblikwid_path": "$ROOT/none.so"}"#,
        "nvidia" | "rocm_smi" => r#"{"library_path": "$ROOT/none.so"}"#,
        _ => "{}",
    }
}

const PROGRAMS: [&str; 8] = ["beegfs-ctl", "ipmi-sensors", "ipmitool", "lctl", "mmpmon", "nfsstat", "ps", "smartctl"];

#[test]
fn each_says_why_it_cannot_work_on_an_empty_node() {
    in_own_process(|programs| {
        for name in PROGRAMS.iter() {
            programs.install(name, "echo unavailable >&2; exit 1");
        }
        for name in names().filter(|name| *name != "customcmd") {
            assert_eq!(complaints(name, "{}"), "");
            let mut node = Fixture::new(name, options_of(name));
            node.collector.open();
            let cause = node.probe();
            assert!(cause.contains(": "), "{name}: {cause}");
            assert_eq!(
                [node.round(), node.round()].concat(),
                [&*cause; 2],
                "{name} must repeat itself, to be logged once"
            );
            assert_eq!(node.collector.is_exclusive(), name == "likwid");
        }
    });
}

/// Input that resembles each collector's own.
const ODD_LINES: &str = "cpu 1\ncpu0 18446744073709551615 -1 x\n: :\n\n  eth0:18446744073709551615 1\nMemTotal: 1 kB\nMemFree: 9 é\n\
    beegfs_ondemand /m\\040\n8 0 é 1 2\ndevice a mounted on b with fstype nfs\n bytes: 1 é\nprocessor : é\ncpu MHz : 1e999\n\
    numa_hit 99999999999999999999\n_fs_io_s_ _rc_ 0 _fs_ é _br_ 18446744073709551615 _bw_ 18446744073709551615\n\
    llite.é.stats=\nread_bytes 1 samples\nnfs v3 client é: 1\nSum: 1e308 [sum] 1e308 [sum] ] [\n1,#,x,1,\\\n| 1 | |\na | inf | b\n";

#[test]
fn no_input_that_is_cut_short_causes_a_panic_or_a_line_that_cannot_be_written() {
    const FILES: &str = "proc/stat proc/loadavg proc/meminfo proc/net/dev proc/diskstats proc/schedstat proc/cpuinfo \
        proc/self/mounts proc/self/mountstats sys/devices/system/node/node0/numastat sys/class/hwmon/hwmon0/name \
        sys/class/hwmon/hwmon0/temp1_input sys/class/powercap/intel-rapl:0/name sys/class/infiniband/a/ports/1/lid";
    in_own_process(|programs| {
        let mut nodes = Vec::from_iter(names().map(|name| Fixture::new(name, options_of(name))));
        let mut lines = 0;
        for end in ODD_LINES.char_indices().map(|next| next.0).step_by(23).chain([ODD_LINES.len(); 2]) {
            for name in PROGRAMS.iter() {
                programs.printing(name, &ODD_LINES[..end], 0);
            }
            for node in &mut nodes {
                FILES.split(' ').fold(&mut *node, |node, file| node.write(file, &ODD_LINES[..end]));
                lines += node.round().iter().filter(|line| line.contains(" value=")).count();
            }
        }
        assert!(lines > 100);
    });
}

#[test]
fn mistakes_name_the_choices() {
    assert!(
        complaints("ibstats", "{}")
            .contains("unknown collector \"ibstats\" (did you mean \"ibstat\"?); choose from beegfs_meta")
    );
    assert!(complaints("rapl", r#"{"exclude_metrics": ["power"]}"#).contains("choose from rapl_average_power"));
    assert!(complaints("gpfs", r#"{"use_sudo": "yes"}"#).contains("use_sudo: expected true or false"));
    assert!(names().is_sorted());
}
