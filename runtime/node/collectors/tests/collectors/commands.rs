//! The other collectors that run a program, and what all of those have in common.

use crate::support::{Fixture, assert_lines, complaints, in_own_process, without};

const IPMITOOL: &str = "Inlet Temp | 21.000 | degrees C | ok | na\nTemp | 40.000 | degrees C | ok\nTemp | 104 | degrees F | ok\n\
    PS1 Status | 0x1 | discrete | 0x0100\nFan 2 | na | RPM | na\nPwr Consumption | 308.000 | Watts | ok";

#[test]
fn ipmistat_prefers_ipmi_sensors() {
    in_own_process(|programs| {
        let options = r#"{"use_sudo": true, "include_metrics": ["CPU1 Temp ", "fan_1", "fan_2", "dimm_a,b"], "exclude_metrics": ["fan_2"]}"#;
        let mut node = Fixture::new("ipmistat", options);
        for degrees in ["45.00", "46.50"] {
            let table = format!(
                "ID,Name,Type,Reading,Units,Event\n1,CPU1 Temp,Temperature,{degrees},C,'OK'\n2,FAN 1,Fan,N/A,RPM,N/A\n\
                3,FAN 2,Fan,900.00,RPM,'OK'\n4,12V,Voltage,12.10,V,'OK'\n5,DIMM A,B,Temperature,30.00,C,'High, rising'"
            );
            programs.printing("ipmi-sensors", &table, 0);
            let cpu = format!("cpu1_temp,type=node,unit=C value={}", degrees.parse::<f64>().unwrap());
            assert_eq!(node.round(), [&cpu, r"dimm_a\,b,type=node,unit=C value=30"]);
        }
        assert_eq!(programs.calls()[0], "sudo -n ipmi-sensors --comma-separated-output --sdr-cache-recreate");
        assert_eq!(node.meta(), "group=IPMI source=IpmiCollector");
    });
}

#[test]
fn ipmistat_falls_back_on_ipmitool_and_stays_with_it() {
    in_own_process(|programs| {
        let mut node = Fixture::new("ipmistat", r#"{"ipmisensors_path": "sensors-x", "ipmitool_path": "tool-x"}"#);
        assert_eq!(node.round(), ["sensors-x: there is no such program; tool-x: there is no such program"]);
        programs.install("sensors-x", "echo no device >&2; exit 1");
        programs.printing("tool-x", IPMITOOL, 0);
        for _ in 0..2 {
            assert_lines(
                node.round(),
                "inlet_temp,type=node,unit=degC value=21
                temp,type=node,unit=degC value=40
                temp,type=node,unit=degF value=104
                pwr_consumption,type=node,unit=Watts value=308",
            );
        }
        assert_eq!(programs.calls()[1..], ["tool-x sensor", "tool-x sensor"]);
    });
}

const SMARTCTL: &str = r#"case "$*" in
    --scan*) echo '{"devices": [{"name": "/dev/sda", "type": "sat"}, {"name": "/dev/nvme0", "type": "nvme"}, {"name": "/dev/nvme1", "type": "nvme"}]}';;
    *nvme0) echo '{"nvme_smart_health_information_log": {"temperature": DEGREES, "percentage_used": 2, "available_spare": 99,
        "data_units_read": 4, "data_units_written": 5, "host_reads": 6, "host_writes": 7, "power_cycles": 8, "power_on_hours": 2,
        "unsafe_shutdowns": 10, "media_errors": 11, "num_err_log_entries": 12, "warning_temp_time": 13, "critical_comp_time": 14}}'
        exit 8;;
    *nvme1) echo '{"smartctl": {"messages": [{"string": "Permission denied"}]}}'; exit 2;;
    *) echo '{"temperature": {"current": 30}}';;
esac"#;

#[test]
fn smartmon_scans_and_reports_a_failing_drive_too() {
    in_own_process(|programs| {
        let mut node = Fixture::new("smartmon", "{}");
        programs.install("smartctl", &SMARTCTL.replace("DEGREES", "35"));
        let mut lines = node.round();
        assert_eq!(lines.pop().unwrap(), "/dev/nvme1: smartctl: Permission denied");
        assert_lines(
            without(",stype=disk,stype-id=/dev/nvme0,type=node", lines),
            "smartmon_temp,unit=degC value=35i
            smartmon_percent_used,unit=percent value=2i
            smartmon_avail_spare,unit=percent value=99i
            smartmon_data_units_read value=4i
            smartmon_data_units_write value=5i
            smartmon_host_reads value=6i
            smartmon_host_writes value=7i
            smartmon_power_cycles value=8i
            smartmon_power_on,unit=sec value=7200i
            smartmon_unsafe_shutdowns value=10i
            smartmon_media_errors value=11i
            smartmon_errlog_entries value=12i
            smartmon_warn_temp_time value=13i
            smartmon_crit_comp_time value=14i",
        );
        assert_eq!(node.meta(), "group=Disk source=SmartMonCollector");
        programs.install("smartctl", &SMARTCTL.replace("DEGREES", "36"));
        assert_eq!(node.round()[0], "smartmon_temp,stype=disk,stype-id=/dev/nvme0,type=node,unit=degC value=36i");
        programs.printing("smartctl", "{}", 0);
        assert_eq!(node.round(), ["smartctl: it finds no NVMe drive"]);
    });
}

#[test]
fn smartmon_with_listed_drives() {
    in_own_process(|programs| {
        let options = r#"{"devices": [{"name": "/dev/nvme0", "type": "nvme"}, {"name": "/dev/nvme1"}], "use_sudo": true,
            "exclude_devices": ["/dev/nvme1"], "excludeMetrics": ["smartmon_temp"], "exclude_metrics": ["smartmon_percent_used"]}"#;
        programs.install("smartctl", &SMARTCTL.replace("DEGREES", "35"));
        let lines = Fixture::new("smartmon", options).round();
        assert_eq!((lines.len(), lines[0].starts_with("smartmon_avail_spare,")), (12, true));
        let command = "smartctl --json=c --device=nvme --all /dev/nvme0";
        assert_eq!(programs.calls(), [&format!("sudo -n {command}"), command]);
    });
}

#[test]
fn topprocs_ranks_names() {
    in_own_process(|programs| {
        let mut node = Fixture::new("topprocs", r#"{"num_procs": 3}"#);
        programs.printing("ps", "COMMAND\nlmp\nmy \"job\"\nsshd\ninit", 0);
        assert_lines(
            without(",type=node", node.round()),
            r#"topproc1 value="lmp"
            topproc2 value="my \"job\""
            topproc3 value="sshd""#,
        );
        assert_eq!(programs.calls(), ["ps -Ao comm --sort=-pcpu"]);
        assert_eq!(Fixture::new("topprocs", "{}").round().len(), 2);
        programs.printing("ps", "COMMAND\ninit", 0);
        assert_eq!(node.round(), ["topproc1,type=node value=\"init\""]);
        assert_eq!(node.meta(), "group=TopProcs source=TopProcsCollector");
    });
    assert!(
        complaints("topprocs", r#"{"num_procs": 11}"#)
            .starts_with("c.json:1:15: num_procs: expected a number from 1 to 10")
    );
}

#[test]
fn customcmd_keeps_the_good_lines() {
    let options = r#"{"files": ["$ROOT/in.lp"], "commands": [["echo", "b value=2i"]], "exclude_metrics": ["c"]}"#;
    let mut node = Fixture::new("customcmd", options);
    assert_eq!(node.write("in.lp", "a value=1\nc value=3\n").round(), ["a value=1", "b value=2i"]);
    assert_eq!(
        node.write("in.lp", "bad\na value=5\n").round(),
        [
            "a value=5",
            "b value=2i",
            "/in.lp: line 1: there is no field; expected NAME[,TAG=VALUE...] FIELD=VALUE[,...] [TIME]"
        ]
    );
}

#[test]
fn a_program_that_hangs_is_killed() {
    in_own_process(|programs| {
        for (collector, program) in [
            ("beegfs_meta", "beegfs-ctl"),
            ("beegfs_storage", "beegfs-ctl"),
            ("gpfs", "mmpmon"),
            ("ipmistat", "ipmi-sensors"),
            ("lustrestat", "lctl"),
            ("nfs3stat", "nfsstat"),
            ("nfs4stat", "nfsstat"),
            ("smartmon", "smartctl"),
            ("topprocs", "ps"),
        ] {
            for name in [program, "ipmitool"].iter() {
                programs.install(name, "sleep 600");
            }
            let mut node = Fixture::new(collector, r#"{"timeout": "20ms"}"#);
            let lines = node.write("proc/self/mounts", "beegfs_ondemand /mnt beegfs\n").round();
            assert!(
                lines[0].starts_with(&format!("{program}: it didn't end within 20.0ms, and was killed")),
                "{lines:?}"
            );
        }
    });
}
