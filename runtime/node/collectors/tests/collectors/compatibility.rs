//! Other people's node and configurations, from `CCRT_COMPAT_DATA`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use ccrt_collectors::configure;
use ccrt_config::{ConfigNode, ConfigWarnings};

use crate::support::{Fixture, assert_among};

fn compat_data(path: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("CCRT_COMPAT_DATA");
    // Unlike `eprintln!`, this isn't hidden when the test passes.
    let skip = || writeln!(std::io::stderr(), "skipped: CCRT_COMPAT_DATA isn't set, so there is no {path}").unwrap();
    folder.map(|folder| Path::new(&folder).join(path)).ok_or_else(skip).ok()
}

#[test]
fn every_collectors_file_of_the_sites_loads() {
    let Some(sites) = compat_data("site-configs") else { return };
    let files = sites.read_dir().unwrap().flat_map(|site| site.unwrap().path().read_dir().into_iter().flatten());
    let warnings = ConfigWarnings::default();
    let mut with_likwid = 0;
    for file in files.map(Result::unwrap).filter(|file| file.file_name().to_str().unwrap().starts_with("collectors")) {
        for (name, options) in ConfigNode::read(&file.path(), &warnings).unwrap().entries().unwrap() {
            if name != "self" {
                configure(name, options.table().unwrap(), Arc::default()).unwrap_or_else(|error| panic!("{error}"));
            }
            with_likwid += usize::from(name == "likwid");
        }
    }
    assert!(with_likwid >= 10);
    // These options have no effect in the reference either.
    let idle = ["lustrestat.send_all_metrics", "ipmistat.send_abs_values", "ipmistat.send_derived_values"];
    for warning in warnings.take().iter().map(ToString::to_string) {
        assert!(idle.iter().any(|key| warning.contains(&format!("{key}: unknown key"))), "{warning}");
    }
}

/// Each collector's options, how many lines its second round has, and one of those. The recording has
/// nothing for diskstat, netstat and slurm_cgroup.
const ON_THE_NODE: [(&str, &str, usize, &str); 12] = [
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
fn the_collectors_of_files_on_a_recorded_node() {
    let Some(archive) = compat_data("node-root.tar.gz") else { return };
    let recorded = tempfile::tempdir().unwrap();
    assert!(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(recorded.path()).status().unwrap().success());
    let recorded = recorded.path().join("node-root");
    // The recording has no addresses for its ports.
    std::fs::write(recorded.join("sys/class/infiniband/mlx4_0/ports/1/lid"), "0x1\n").unwrap();
    for (name, options, count, line) in ON_THE_NODE {
        let mut node = Fixture::new(name, options);
        for folder in ["proc", "sys"] {
            std::os::unix::fs::symlink(recorded.join(folder), node.path(folder)).unwrap();
        }
        assert_eq!(node.probe(), "works", "{name}");
        let lines = node.round();
        assert_among(&lines, [line]);
        assert_eq!(lines.len(), count, "{name}");
    }
}
