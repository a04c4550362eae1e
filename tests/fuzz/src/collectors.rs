//! What collectors read. The first line names one, and form feeds divide the rest into its rounds.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ccrt_collectors::{CollectorRound, configure, with_program_output};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_system::Host;

use crate::readable::assert_readable;
use crate::{receivers, split_heading};

/// A collector takes those that it knows.
const OPTIONS: &str = r#"{"send_abs_values": true, "send_diff_values": true, "send_derived_values": true,
    "send_total_values": true, "send_bandwidths": true, "numa_stats": true, "include_devices": ["eth0"]}"#;

/// The collectors that parse a program's output.
const RUNNING: [&str; 9] =
    ["beegfs_meta", "beegfs_storage", "gpfs", "ipmistat", "lustrestat", "nfs3stat", "nfs4stat", "smartmon", "topprocs"];

/// The collectors that parse files, each with a folder and the files in it.
const READING: [(&str, &str, &str); 14] = [
    ("cpufreq_cpuinfo", "proc", "cpuinfo"),
    ("cpustat", "proc", "stat"),
    ("diskstat", "proc/self", "mounts"),
    ("ibstat", "sys/class/infiniband/a/ports/1", "lid counters/port_rcv_data counters/port_xmit_data"),
    ("iostat", "proc", "diskstats"),
    ("loadavg", "proc", "loadavg"),
    ("memstat", "", "proc/meminfo sys/devices/system/node/node0/meminfo"),
    ("netstat", "proc/net", "dev"),
    ("nfsiostat", "proc/self", "mountstats"),
    ("numastats", "sys/devices/system/node/node0", "numastat"),
    ("rapl", "sys/class/powercap/intel-rapl:0", "name energy_uj max_energy_range_uj"),
    ("schedstat", "proc", "schedstat"),
    (
        "slurm_cgroup",
        "sys/fs/cgroup/system.slice/slurmstepd.scope/job_1",
        "cpuset.cpus cpu.stat memory.current memory.peak memory.max ../../../../../devices/system/cpu/online",
    ),
    ("tempstat", "sys/class/hwmon/hwmon0", "name temp1_input temp1_label"),
];

/// A node in a temporary folder.
struct Fixture(tempfile::TempDir);

impl Fixture {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, file: PathBuf, content: &[u8]) {
        let path = self.0.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, content)).unwrap();
    }

    /// `give` makes a round's text what the collector finds, while it calls the collector.
    fn rounds(&self, name: &str, texts: &[u8], give: impl Fn(&[u8], &mut dyn FnMut())) -> bool {
        let options = ConfigNode::parse("options.json", OPTIONS, &ConfigWarnings::default()).unwrap();
        let mut collector = configure(name, options.table().unwrap(), Arc::new(Host::new(self.0.path()))).unwrap();
        let mut round = CollectorRound::now();
        let mut has_read = false;
        for text in texts.split(|&byte| byte == b'\x0c').take(3) {
            round = CollectorRound { instant: round.instant + Duration::from_secs(10), ..CollectorRound::now() };
            give(text, &mut || drop(collector.collect(&mut round)));
            assert_readable(&round.messages);
            has_read |= !round.messages.is_empty();
        }
        has_read
    }
}

pub(crate) fn command_output(input: &[u8]) -> bool {
    match split_heading(input) {
        Some(("ipmi", output)) => receivers::ipmi_sensors(output),
        Some((name, outputs)) if RUNNING.contains(&name) => {
            let node = Fixture::new();
            node.write("proc/self/mounts".into(), b"beegfs_ondemand /mnt/beeond beegfs rw 0 0\n");
            node.rounds(name, outputs, |output, collect| with_program_output(output, collect))
        }
        _ => false,
    }
}

/// Vertical tabs divide a round among the collector's files. The last part stands for the rest.
pub(crate) fn node_files(input: &[u8]) -> bool {
    let Some((name, texts)) = split_heading(input) else { return false };
    let Some((_, folder, files)) = READING.iter().find(|collector| collector.0 == name) else { return false };
    let node = Fixture::new();
    node.rounds(name, texts, |text, collect| {
        let mut parts = text.split(|&byte| byte == b'\x0b');
        let mut part = text;
        for file in files.split(' ') {
            part = parts.next().unwrap_or(part);
            node.write([folder, file].iter().collect(), part);
        }
        collect();
    })
}
