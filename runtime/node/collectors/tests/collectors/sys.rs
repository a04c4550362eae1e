//! Tests the collectors that read `/sys`, from a tree of files to exact lines.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use crate::support::{
    CollectorFixture, assert_contains_lines, assert_lines, lines_containing, strip_tags, with_mock_programs,
};

const CPU_FOLDER: &str = "sys/devices/system/cpu";

#[test]
fn cpufreq_follows_cores_that_come_and_go() {
    let mut clocks = CollectorFixture::new("cpufreq", "{}");
    // Each hardware thread is given as its id, socket, core and memory domain.
    clocks.set_hwthreads(&[[0, 0, 0, 0], [1, 1, 0, 1], [4, 0, 0, 0], [6, 1, 3, 1]]);
    assert_lines(
        clocks
            .write_files(CPU_FOLDER, "cpu0/cpufreq/scaling_cur_freq=2400000 cpu6/cpufreq/scaling_cur_freq=800000")
            .round(),
        "cpufreq,package_id=0,type=hwthread,type-id=0,unit=Hz value=2400000i
        cpufreq,package_id=1,type=hwthread,type-id=6,unit=Hz value=800000i
        /sys/devices/system/cpu/cpu1/cpufreq/scaling_cur_freq: No such file or directory (os error 2)",
    );
    assert_eq!(
        clocks.set_hwthreads(&[[4, 0, 0, 0]]).write_files(CPU_FOLDER, "cpu4/cpufreq/scaling_cur_freq=5").round(),
        ["cpufreq,package_id=0,type=hwthread,type-id=4,unit=Hz value=5i"]
    );
    assert_eq!(clocks.last_meta(), "group=CPU source=CPUFreqCollector");
}

#[test]
fn numastats_totals_and_rates() {
    const FILE: &str = "sys/devices/system/node/node2/numastat";
    let stats = |hits: u64| {
        format!("numa_hit {hits}\nnuma_miss 2\nnuma_foreign 3\ninterleave_hit 4\nlocal_node 5\nother_node 6\n")
    };
    let mut totals = CollectorFixture::new("numastats", "{}");
    assert_lines(
        strip_tags(",type=memoryDomain,type-id=2", totals.write(FILE, &stats(1)).round()),
        "numastats_numa_hit value=1i
        numastats_numa_miss value=2i
        numastats_numa_foreign value=3i
        numastats_interleave_hit value=4i
        numastats_local_node value=5i
        numastats_other_node value=6i",
    );
    assert_eq!((&*totals.last_meta(), totals.last_round.is_baseline), ("group=NUMA source=NUMAStatsCollector", false));

    let mut rates = CollectorFixture::new("numastat", r#"{"send_abs_values": false, "send_derived_values": true}"#);
    assert!(rates.write(FILE, &stats(1)).round().is_empty());
    assert_lines(
        rates.write(FILE, "numa_hit 26\n").write("sys/devices/system/node/node0/meminfo", "").round(),
        "numastats_numa_hit_rate,type=memoryDomain,type-id=2 value=2.5
        /sys/devices/system/node/node0/numastat: No such file or directory (os error 2)",
    );
}

/// Writes port 1 of an InfiniBand device, with the address `lid` and a count of `received` data words.
fn write_port<'a>(
    node: &'a mut CollectorFixture,
    device: &str,
    lid: &str,
    received: impl std::fmt::Display,
) -> &'a mut CollectorFixture {
    let folder = format!("sys/class/infiniband/{device}/ports/1");
    let counters = format!("port_rcv_data={received} port_xmit_data=20 port_rcv_packets=3 port_xmit_packets=4");
    node.write_files(&folder, &format!("lid={lid}")).write_files(&format!("{folder}/counters"), &counters)
}

#[test]
fn ibstat_totals_sums_and_rates() {
    let options = r#"{"exclude_devices": ["mlx5_2"], "send_total_values": true, "send_derived_values": true}"#;
    let mut node = CollectorFixture::new("ibstat", options);
    write_port(&mut node, "mlx5_1", "0x0", 1);
    write_port(&mut node, "mlx5_2", "0x9", 1);
    assert_eq!(node.round(), ["/sys/class/infiniband: there is no InfiniBand port with an address"]);

    assert_eq!(write_port(&mut node, "mlx5_0", "0x7", 10).round().len(), 6);
    assert_lines(
        strip_tags(",device=mlx5_0,lid=0x7,port=1,type=node", write_port(&mut node, "mlx5_0", "0x7", 35).round()),
        "ib_recv,unit=bytes value=140u
        ib_recv_bw,unit=bytes/sec value=10
        ib_xmit,unit=bytes value=80u
        ib_xmit_bw,unit=bytes/sec value=0
        ib_recv_pkts,unit=packets value=3u
        ib_recv_pkts_bw,unit=packets/sec value=0
        ib_xmit_pkts,unit=packets value=4u
        ib_xmit_pkts_bw,unit=packets/sec value=0
        ib_total,unit=bytes value=220u
        ib_total_bw,unit=bytes/sec value=10
        ib_total_pkts,unit=packets value=7u
        ib_total_pkts_bw,unit=packets/sec value=0",
    );
    assert_eq!(node.last_meta(), "group=Network source=InfinibandCollector");
    assert_eq!(
        lines_containing("lid=0x8", &write_port(&mut node, "mlx5_0", "0x8", 99).round()).len(),
        6,
        "a new address"
    );
}

#[test]
fn ibstat_survives_huge_bad_and_stuck_counters() {
    let options = r#"{"send_abs_values": false, "send_derived_values": true, "exclude_metrics": ["ib_recv_pkts_bw", "ib_xmit_pkts_bw"]}"#;
    let mut node = CollectorFixture::new("ibstat", options);
    let line =
        |name: &str, value: u64| format!("ib_{name}_bw,device=b,lid=0x1,port=1,type=node,unit=bytes/sec value={value}");
    assert!(write_port(&mut node, "b", "0x1", u64::MAX - 5).round().is_empty());
    assert_eq!(write_port(&mut node, "b", "0x1", u64::MAX).round(), [line("recv", 2), line("xmit", 0)]);

    let bad = "/sys/class/infiniband/b/ports/1/counters/port_rcv_data: expected a number, found \"N/A\"";
    assert_eq!(write_port(&mut node, "b", "0x1", "N/A").round(), [line("xmit", 0), bad.into()]);

    write_port(&mut node, "a", "0x2", 1).make_blocking("sys/class/infiniband/a/ports/1/counters/port_rcv_data");
    assert_eq!(node.round(), [line("xmit", 0), "a: no answer within 2s".into()]);
}

/// Writes a RAPL zone, whose energy counter is at `joules` and wraps at 10,000 joules.
fn write_zone<'a>(node: &'a mut CollectorFixture, id: &str, name: &str, joules: u64) -> &'a mut CollectorFixture {
    let files = format!("name={name} energy_uj={joules}000000 max_energy_range_uj=10000000000");
    node.write_files(&format!("sys/class/powercap/intel-rapl:{id}"), &files)
}

#[test]
fn rapl_tells_a_wrap_from_a_reset() {
    let mut node =
        CollectorFixture::new("rapl", r#"{"exclude_device_by_id": ["0:0"], "exclude_device_by_name": ["psys"]}"#);
    let mut round = |package_joules, memory_joules| {
        write_zone(&mut node, "0:0", "core", package_joules);
        write_zone(&mut node, "1", "psys", package_joules);
        write_zone(&mut node, "0", "package-0", package_joules);
        write_zone(&mut node, "0:1", "dram", memory_joules);
        node.round()
    };

    assert!(round(8000, 100).is_empty());
    assert_lines(
        round(9500, 225),
        "rapl_average_power,id=0,unit=Watt,zone_name=package-0 value=150
        rapl_average_power,id=0:1,sub_zone_name=dram,unit=Watt,zone_name=package-0 value=12.5",
    );
    assert_eq!(round(500, 10), ["rapl_average_power,id=0,unit=Watt,zone_name=package-0 value=100"]);
    assert_eq!(node.last_meta(), "group=energy source=RAPLCollector");
}

#[test]
fn rapl_keeps_the_files_that_it_opened() {
    let mut node = CollectorFixture::new("rapl", "{}");
    write_zone(&mut node, "0", "package-0", 10).collector.open();
    std::fs::rename(node.path("sys/class/powercap/intel-rapl:0/energy_uj"), node.path("moved")).unwrap();
    assert!(node.round().is_empty());
    assert_eq!(
        node.write("moved", "20000000").round(),
        ["rapl_average_power,id=0,unit=Watt,zone_name=package-0 value=1"]
    );
}

#[test]
fn tempstat_names_tags_and_limits() {
    let options = r#"{"tag_override": {"hwmon1": {"type": "socket", "type-id": "0"}}, "exclude_metrics": ["temp_core_1"],
        "report_max_temperature": true, "report_critical_temperature": true}"#;
    let mut node = CollectorFixture::new("tempstat", options);
    node.write_files(
        "sys/class/hwmon/hwmon1",
        "name=coretemp temp1_label=Package~id~0 temp1_input=55900 temp1_max=84000",
    )
    .write_files("sys/class/hwmon/hwmon1", "temp1_crit=100000 temp2_label=Core~1 temp2_input=1000 fan1_input=9")
    .write_files("sys/class/hwmon/hwmon10", "name=nvme temp1_label=Sensor~1 temp1_input=-5000 temp1_max=0")
    .write_files("sys/class/hwmon/hwmon2", "name=k10temp temp1_input=40000 temp2_input=")
    .write_files("sys/class/hwmon/hwmon3", "temp1_input=1000");
    assert_lines(
        node.round(),
        "temp_package_id_0,type=socket,type-id=0,unit=degC value=55i
        max_temp_package_id_0,type=socket,type-id=0,unit=degC value=84i
        crit_temp_package_id_0,type=socket,type-id=0,unit=degC value=100i
        temp_nvme_sensor_1,type=node,unit=degC value=-5i
        k10temp,type=node,unit=degC value=40i
        hwmon2: /sys/class/hwmon/hwmon2/temp2_input: expected a number, found \"\"",
    );

    node.remove("sys").write_files("sys/class/hwmon/hwmon2", "name=acpitz temp1_input=27800");
    assert_eq!(node.round(), ["temp_acpitz,type=node,unit=degC value=27i"], "another chip has the id");
    assert_eq!(node.last_meta(), "group=IPMI source=TempCollector");
}

#[test]
fn tempstat_leaves_one_call_with_a_stuck_chip() {
    let mut node = CollectorFixture::new("tempstat", "{}");
    node.write_files("sys/class/hwmon", "hwmon0/name=a hwmon0/temp1_input=1 hwmon1/name=b hwmon1/temp1_input=30000");
    node.write_files("sys/class/hwmon", "hwmon1/temp1_max=90000").make_blocking("sys/class/hwmon/hwmon0/temp1_input");
    let other = "temp_b,type=node,unit=degC value=30i";
    assert_eq!(node.round(), [other, "hwmon0: no answer within 2s"]);
    assert_eq!(node.round(), [other, "hwmon0: an earlier call still hasn't returned"]);
}

/// Writes the control group of a job, which runs on the list `cpus` and has the memory limit `limit`.
fn write_job<'a>(node: &'a mut CollectorFixture, folder: &str, cpus: &str, limit: &str) -> &'a mut CollectorFixture {
    node.write_files(folder, &format!("cpuset.cpus={cpus} memory.current=1000 memory.peak=3000 memory.max={limit}"))
        .write(&format!("{folder}/cpu.stat"), "usage_usec 200\nuser_usec 150\nsystem_usec 50\n")
}

#[test]
fn slurm_cgroup_spreads_jobs_over_their_threads() {
    let folder = |name: &str| format!("sys/fs/cgroup/system.slice/slurmstepd.scope/{name}");
    let mut node = CollectorFixture::new("slurm_cgroup", "{}");
    node.write_files(CPU_FOLDER, "online=0-1,4");
    write_job(&mut node, &folder("job_17"), "0-1", "8000");
    let lines = write_job(&mut node, &folder("system"), "4", "1").round();
    assert_lines(
        strip_tags(",type=hwthread,type-id=1", lines_containing("id=1", &lines)),
        "job_mem_used,unit=Bytes value=500
        job_max_mem_used,unit=Bytes value=1500
        job_mem_limit,unit=Bytes value=4000
        job_user_cpu,unit=% value=37.5
        job_sys_cpu,unit=% value=12.5",
    );
    assert_eq!((lines.len(), &*lines[10]), (15, "job_mem_used,type=hwthread,type-id=4,unit=Bytes value=0"));
    assert_eq!(node.last_meta(), "group=SLURM source=SlurmCgroupCollector");

    // A job with a newer name shares a thread, one has just ended, and one can't be understood.
    write_job(&mut node, &folder("s5K1KKYAYG5D00"), "1", "max").remove(&folder("s5K1KKYAYG5D00/memory.peak"));
    node.write(&folder("job_18/x"), "");
    let lines = write_job(&mut node, &folder("job_19"), "0-4294967295", "1").round();
    assert_contains_lines(
        &lines,
        [
            "job_mem_used,type=hwthread,type-id=1,unit=Bytes value=1500",
            "job_mem_limit,type=hwthread,type-id=1,unit=Bytes value=4000",
            &format!("/{}: expected a list of CPUs, such as 0-3,8", folder("job_19/cpuset.cpus")),
        ],
    );
}

#[test]
fn slurm_cgroup_elsewhere_and_with_sudo() {
    with_mock_programs(|programs| {
        let mut node =
            CollectorFixture::new("slurm_cgroup", r#"{"cgroup_base": "/slurm", "use_sudo": true, "timeout": "1m"}"#);
        node.write_files(CPU_FOLDER, "online=0");
        let lines = write_job(&mut node, "slurm/job_1", "0", "max").round();
        assert_eq!(lines[0], "job_mem_used,type=hwthread,type-id=0,unit=Bytes value=1000");
        assert_eq!(programs.take_calls()[0], format!("sudo -n cat {}", node.path("slurm/job_1/cpuset.cpus").display()));
    });
}
