//! Fuzzes the files and the output of programs that collectors parse.
//!
//! An input's first line names the collector. Form feeds divide the rest into the texts of its rounds (its calls).

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ccrt_collectors::{CollectError, Collector, CollectorRound, configure, with_program_output};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_system::Host;

use crate::readable::assert_readable;
use crate::{receivers, split_heading};

const ROUND_SEPARATOR: u8 = b'\x0c';
const FILE_SEPARATOR: u8 = b'\x0b';
const MAX_ROUNDS: usize = 3;

/// The options for every collector. A collector only warns about the keys that it doesn't know.
const OPTIONS: &str = r#"{"send_abs_values": true, "send_diff_values": true, "send_derived_values": true,
    "send_total_values": true, "send_bandwidths": true, "numa_stats": true, "include_devices": ["eth0"]}"#;

/// The collectors that parse a program's output.
const PROGRAM_COLLECTORS: [&str; 8] =
    ["beegfs_meta", "beegfs_storage", "gpfs", "ipmistat", "lustrestat", "nfs3stat", "nfs4stat", "smartmon"];

/// The collectors that parse files. Each row has a collector's name, a folder, and the collector's files in
/// that folder.
const FILE_COLLECTORS: [(&str, &str, &str); 15] = [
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
    ("topprocs", "proc", "uptime 1/stat 2/stat"),
];

/// A temporary folder that a collector takes for the root of its node.
struct FuzzedNodeRoot {
    folder: tempfile::TempDir,
}

impl FuzzedNodeRoot {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap() }
    }

    fn write(&self, file: impl AsRef<Path>, content: &[u8]) {
        let path = self.folder.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Runs a round of the collector `name` for each text in `texts`, and returns true if any round had a message.
    ///
    /// `collect` must put a round's text where the collector finds it, and then call the collector.
    fn run_rounds(
        &self,
        name: &str,
        texts: &[u8],
        collect: impl Fn(&[u8], &mut dyn Collector, &mut CollectorRound) -> Result<(), CollectError>,
    ) -> bool {
        let options = ConfigNode::parse("options.json", OPTIONS, &ConfigWarnings::default()).unwrap();
        let host = Arc::new(Host::new(self.folder.path()));
        let mut collector = configure(name, options.object_reader().unwrap(), host).unwrap();

        let mut round = CollectorRound::now();
        let mut has_messages = false;
        for text in texts.split(|&byte| byte == ROUND_SEPARATOR).take(MAX_ROUNDS) {
            round = CollectorRound { instant: round.instant + Duration::from_secs(10), ..CollectorRound::now() };
            // An error is a correct answer to bad input.
            let _ = collect(text, collector.as_mut(), &mut round);
            assert_readable(&round.messages);
            has_messages |= !round.messages.is_empty();
        }
        has_messages
    }
}

/// Gives each round's text to a collector as the output of its program. Returns true if any message came of it.
///
/// The heading `ipmi` selects the receiver of that name instead.
pub(crate) fn command_output(input: &[u8]) -> bool {
    match split_heading(input) {
        Some(("ipmi", output)) => receivers::ipmi_sensors(output),
        Some((name, outputs)) if PROGRAM_COLLECTORS.contains(&name) => {
            let root = FuzzedNodeRoot::new();
            // The BeeGFS collectors run their program only if there is a mount.
            root.write("proc/self/mounts", b"beegfs_ondemand /mnt/beeond beegfs rw 0 0\n");
            root.run_rounds(name, outputs, |output, collector, round| {
                with_program_output(output, || collector.collect(round))
            })
        }
        _ => false,
    }
}

/// Gives each round's text to a collector as the contents of its files. Returns true if any message came of it.
///
/// Vertical tabs divide a round's text among the files. If there are more files than parts, the last part repeats.
pub(crate) fn node_files(input: &[u8]) -> bool {
    let Some((name, texts)) = split_heading(input) else {
        return false;
    };
    let Some((_, folder, files)) = FILE_COLLECTORS.into_iter().find(|&(collector, ..)| collector == name) else {
        return false;
    };

    let root = FuzzedNodeRoot::new();
    root.run_rounds(name, texts, |text, collector, round| {
        let mut parts = text.split(|&byte| byte == FILE_SEPARATOR);
        let mut content = text;
        for file in files.split(' ') {
            content = parts.next().unwrap_or(content);
            root.write(Path::new(folder).join(file), content);
        }
        collector.collect(round)
    })
}
