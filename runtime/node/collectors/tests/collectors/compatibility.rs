//! Tests the collectors on real sites' configurations and on a recorded node, from the folder `CCRT_COMPAT_DATA`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use ccrt_collectors::configure;
use ccrt_config::{ConfigNode, ConfigWarnings};

use crate::support::{CollectorFixture, assert_contains_lines};

/// Resolves a path within the folder `CCRT_COMPAT_DATA`.
fn compat_data(path: &str) -> PathBuf {
    let folder = std::env::var_os("CCRT_COMPAT_DATA").expect("CCRT_COMPAT_DATA isn't set");
    Path::new(&folder).join(path)
}

/// Returns each site's files whose names start with `collectors`.
fn collectors_files_of_the_sites() -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for site in compat_data("site-configs").read_dir().unwrap() {
        // An entry that isn't a folder is no site.
        let Ok(files) = site.unwrap().path().read_dir() else { continue };
        for file in files {
            let file = file.unwrap();
            if file.file_name().to_str().unwrap().starts_with("collectors") {
                paths.push(file.path());
            }
        }
    }
    paths
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn every_collectors_file_of_the_sites_loads() {
    let warnings = ConfigWarnings::default();
    let mut with_likwid = 0;
    for path in collectors_files_of_the_sites() {
        for (name, options) in ConfigNode::read(&path, &warnings).unwrap().entries().unwrap() {
            if name != "self" {
                configure(name, options.object_reader().unwrap(), Arc::default())
                    .unwrap_or_else(|error| panic!("{error}"));
            }
            with_likwid += usize::from(name == "likwid");
        }
    }
    assert!(with_likwid >= 10);

    // These options have no effect in cc-metric-collector (ClusterCockpit's node agent) either.
    let ineffective_keys = ["lustrestat.send_all_metrics", "ipmistat.send_abs_values", "ipmistat.send_derived_values"];
    for warning in warnings.take().iter().map(ToString::to_string) {
        assert!(ineffective_keys.iter().any(|key| warning.contains(&format!("{key}: unknown key"))), "{warning}");
    }
}

/// Each row has a collector, its options, the number of lines from its second call, and one of those lines.
///
/// The recording has no files for diskstat, netstat and slurm_cgroup.
const RECORDED_NODE_CASES: [(&str, &str, usize, &str); 12] = [
    ("cpufreq", "{}", 4, "cpufreq,package_id=1,type=hwthread,type-id=3,unit=Hz value=8000i"),
    ("cpufreq_cpuinfo", "{}", 4, "cpufreq,package_id=0,type=hwthread,type-id=1,unit=MHz value=800.037"),
    ("cpustat", "{}", 100, "num_cpus,type=node value=8i"),
    ("ibstat", "{}", 4, "ib_recv,device=mlx4_0,lid=0x1,port=1,type=node,unit=bytes value=18527668u"),
    ("iostat", "{}", 497, "io_reads,device=sda,type=node value=0i"),
    ("loadavg", "{}", 5, "load_one,type=node value=0.21"),
    ("memstat", r#"{"numa_stats": true}"#, 132, "mem_total,type=node,unit=kB value=3742148"),
    (
        "nfsiostat",
        "{}",
        16,
        "nfsio_nfsread,stype=filesystem,stype-id=/mnt/nfs/test,type=node,unit=bytes value=1210214218i",
    ),
    ("numastats", "{}", 18, "numastats_numa_hit,type=memoryDomain,type-id=2 value=26720946761i"),
    ("rapl", "{}", 2, "rapl_average_power,id=0:0,sub_zone_name=core,unit=Watt,zone_name=package-0 value=0"),
    ("schedstat", "{}", 2, "cpu_load_core,type=hwthread,type-id=1 value=0"),
    ("tempstat", "{}", 15, "temp_core_3,type=node,unit=degC value=50i"),
];

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_collectors_of_files_on_a_recorded_node() {
    let archive = compat_data("node-root.tar.gz");
    let recorded = tempfile::tempdir().unwrap();
    assert!(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(recorded.path()).status().unwrap().success());
    let recorded = recorded.path().join("node-root");
    // The recording has no addresses for its ports.
    std::fs::write(recorded.join("sys/class/infiniband/mlx4_0/ports/1/lid"), "0x1\n").unwrap();

    for (name, options, count, line) in RECORDED_NODE_CASES {
        let mut node = CollectorFixture::new(name, options);
        for folder in ["proc", "sys"] {
            std::os::unix::fs::symlink(recorded.join(folder), node.path(folder)).unwrap();
        }
        assert_eq!(node.probe(), "works", "{name}");
        let lines = node.round();
        assert_contains_lines(&lines, [line]);
        assert_eq!(lines.len(), count, "{name}");
    }
}
