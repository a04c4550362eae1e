//! The `/proc` tree of a made-up node, and the configuration and arguments for one round of an agent on it.
//!
//! A round is one call of each collector.

use serde_json::{Value, json};

use crate::support::TestDirectory;

/// Returns a directory with the `/proc` tree of the node `node01`, which has the devices that the test data
/// `reference-once.lp` names.
pub(crate) fn node_directory() -> TestDirectory {
    let dir = TestDirectory::new();
    let in_kilobytes = "MemTotal MemFree MemAvailable Buffers Cached Active Inactive Mlocked SwapTotal SwapFree Dirty Writeback \
        AnonPages Mapped Shmem Slab SReclaimable KernelStack PageTables VmallocTotal AnonHugePages ShmemHugePages ShmemPmdMapped \
        Hugepagesize DirectMap4k DirectMap2M DirectMap1G";
    let meminfo: String = in_kilobytes.split(' ').map(|key| format!("{key}: 2048 kB\n")).collect();
    dir.write("proc/meminfo", meminfo + "HugePages_Total: 0\n");

    dir.write("proc/stat", ["cpu ", "cpu0", "cpu1"].map(|cpu| format!("{cpu}{}\n", " 7".repeat(10))).concat());
    dir.write("proc/diskstats", ["vda", "zram0"].map(|disk| format!("1 0 {disk}{}\n", " 7".repeat(17))).concat());
    dir.write("proc/net/dev", format!("lo:{}\n", " 7".repeat(16)));
    dir.write("proc/self/mounts", "/dev/vda / ext4 rw 0 0\n");
    dir.write("proc/loadavg", "1.5 1.25 1 2/131 77\n");
    dir.write("proc/sys/kernel/hostname", "node01.example.org\n");
    dir
}

/// Returns the text of a configuration that prints `load_one` to stdout. Each entry of `sections` replaces or adds a
/// whole section.
pub(crate) fn config_text(sections: &Value) -> String {
    let excluded = ["load_five", "load_fifteen", "proc_run", "proc_total"];
    let mut config =
        json!({"collectors": {"loadavg": {"exclude_metrics": excluded}}, "sinks": {"out": {"type": "stdout"}}});
    config.as_object_mut().unwrap().extend(sections.as_object().unwrap().clone());
    config.to_string()
}

/// The arguments that run one round with `c.json`, on the node in the working directory.
pub(crate) const RUN_ONCE: &[&str] = &["run", "--config", "c.json", "--once", "--root", "."];
