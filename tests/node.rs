//! A made-up node, and one round of an agent on it.

use serde_json::{Value, json};

use crate::support::Site;

/// A node named `node01`, with the devices in `reference-once.lp`.
pub(crate) fn node() -> Site {
    let site = Site::new();
    let in_kilobytes = "MemTotal MemFree MemAvailable Buffers Cached Active Inactive Mlocked SwapTotal SwapFree Dirty Writeback \
        AnonPages Mapped Shmem Slab SReclaimable KernelStack PageTables VmallocTotal AnonHugePages ShmemHugePages ShmemPmdMapped \
        Hugepagesize DirectMap4k DirectMap2M DirectMap1G";
    site.write(
        "proc/meminfo",
        in_kilobytes.split(' ').map(|key| format!("{key}: 2048 kB\n")).collect::<String>() + "HugePages_Total: 0\n",
    );
    site.write("proc/stat", ["cpu ", "cpu0", "cpu1"].map(|cpu| format!("{cpu}{}\n", " 7".repeat(10))).concat());
    site.write("proc/diskstats", ["vda", "zram0"].map(|disk| format!("1 0 {disk}{}\n", " 7".repeat(17))).concat());
    site.write("proc/net/dev", format!("lo:{}\n", " 7".repeat(16)))
        .write("proc/self/mounts", "/dev/vda / ext4 rw 0 0\n");
    site.write("proc/loadavg", "1.5 1.25 1 2/131 77\n").write("proc/sys/kernel/hostname", "node01.example.org\n");
    site
}

/// `loadavg` with `load_one` alone, to stdout, and whatever `more` has instead.
pub(crate) fn config(more: &Value) -> String {
    let excluded = ["load_five", "load_fifteen", "proc_run", "proc_total"];
    let mut config =
        json!({"collectors": {"loadavg": {"exclude_metrics": excluded}}, "sinks": {"out": {"type": "stdout"}}});
    config.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    config.to_string()
}

pub(crate) const ONCE: &[&str] = &["run", "--config", "c.json", "--once", "--root", "."];
