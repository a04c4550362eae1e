//! Tests ipmistat, smartmon and customcmd, and the timeout of every collector that runs a program.
//!
//! `round()` calls the collector once, and returns its lines and then any error. The last argument of
//! `install_printing` is the mock program's exit code.

use crate::support::{CollectorFixture, assert_lines, strip_tags, with_mock_programs};

/// A sample of the output of `ipmitool sensor`.
const IPMITOOL_OUTPUT: &str = "Inlet Temp | 21.000 | degrees C | ok | na\nTemp | 40.000 | degrees C | ok\nTemp | 104 | degrees F | ok\n\
    PS1 Status | 0x1 | discrete | 0x0100\nFan 2 | na | RPM | na\nPwr Consumption | 308.000 | Watts | ok";

#[test]
fn ipmistat_prefers_ipmi_sensors() {
    with_mock_programs(|programs| {
        let options = r#"{"use_sudo": true, "include_metrics": ["CPU1 Temp ", "fan_1", "fan_2", "dimm_a,b"], "exclude_metrics": ["fan_2"]}"#;
        let mut node = CollectorFixture::new("ipmistat", options);
        for degrees in ["45.00", "46.50"] {
            let table = format!(
                "ID,Name,Type,Reading,Units,Event\n1,CPU1 Temp,Temperature,{degrees},C,'OK'\n2,FAN 1,Fan,N/A,RPM,N/A\n\
                3,FAN 2,Fan,900.00,RPM,'OK'\n4,12V,Voltage,12.10,V,'OK'\n5,DIMM A,B,Temperature,30.00,C,'High, rising'"
            );
            programs.install_printing("ipmi-sensors", &table, 0);
            let cpu = format!("cpu1_temp,type=node,unit=C value={}", degrees.parse::<f64>().unwrap());
            assert_eq!(node.round(), [&cpu, r"dimm_a\,b,type=node,unit=C value=30"]);
        }
        assert_eq!(programs.take_calls()[0], "sudo -n ipmi-sensors --comma-separated-output --sdr-cache-recreate");
        assert_eq!(node.last_meta(), "group=IPMI source=IpmiCollector");
    });
}

#[test]
fn ipmistat_falls_back_on_ipmitool_and_stays_with_it() {
    with_mock_programs(|programs| {
        let mut node =
            CollectorFixture::new("ipmistat", r#"{"ipmisensors_path": "sensors-x", "ipmitool_path": "tool-x"}"#);
        assert_eq!(node.round(), ["sensors-x: there is no such program; tool-x: there is no such program"]);

        programs.install("sensors-x", "echo no device >&2; exit 1");
        programs.install_printing("tool-x", IPMITOOL_OUTPUT, 0);
        for _ in 0..2 {
            assert_lines(
                node.round(),
                "inlet_temp,type=node,unit=degC value=21
                temp,type=node,unit=degC value=40
                temp,type=node,unit=degF value=104
                pwr_consumption,type=node,unit=Watts value=308",
            );
        }
        assert_eq!(programs.take_calls()[1..], ["tool-x sensor", "tool-x sensor"]);
    });
}

/// A mock `smartctl` with a SATA drive, an NVMe drive in poor health and an NVMe drive that can't be read.
///
/// A test replaces `DEGREES` by the temperature.
const SMARTCTL_SCRIPT: &str = r#"case "$*" in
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
    with_mock_programs(|programs| {
        let mut node = CollectorFixture::new("smartmon", "{}");
        programs.install("smartctl", &SMARTCTL_SCRIPT.replace("DEGREES", "35"));
        let mut lines = node.round();
        assert_eq!(lines.pop().unwrap(), "/dev/nvme1: smartctl: Permission denied");
        assert_lines(
            strip_tags(",stype=disk,stype-id=/dev/nvme0,type=node", lines),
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
        assert_eq!(node.last_meta(), "group=Disk source=SmartMonCollector");

        programs.install("smartctl", &SMARTCTL_SCRIPT.replace("DEGREES", "36"));
        assert_eq!(node.round()[0], "smartmon_temp,stype=disk,stype-id=/dev/nvme0,type=node,unit=degC value=36i");

        programs.install_printing("smartctl", "{}", 0);
        assert_eq!(node.round(), ["smartctl: it finds no NVMe drive"]);
    });
}

#[test]
fn smartmon_with_listed_drives() {
    with_mock_programs(|programs| {
        let options = r#"{"devices": [{"name": "/dev/nvme0", "type": "nvme"}, {"name": "/dev/nvme1"}], "use_sudo": true,
            "exclude_devices": ["/dev/nvme1"], "excludeMetrics": ["smartmon_temp"], "exclude_metrics": ["smartmon_percent_used"]}"#;
        programs.install("smartctl", &SMARTCTL_SCRIPT.replace("DEGREES", "35"));
        let lines = CollectorFixture::new("smartmon", options).round();
        assert_eq!((lines.len(), lines[0].starts_with("smartmon_avail_spare,")), (12, true));
        let command = "smartctl --json=c --device=nvme --all /dev/nvme0";
        assert_eq!(programs.take_calls(), [&format!("sudo -n {command}"), command]);
    });
}

#[test]
fn customcmd_keeps_the_good_lines() {
    let options = r#"{"files": ["$ROOT/in.lp"], "commands": [["echo", "b value=2i"]], "exclude_metrics": ["c"]}"#;
    let mut node = CollectorFixture::new("customcmd", options);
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
    with_mock_programs(|programs| {
        for (collector, program) in [
            ("beegfs_meta", "beegfs-ctl"),
            ("beegfs_storage", "beegfs-ctl"),
            ("gpfs", "mmpmon"),
            ("ipmistat", "ipmi-sensors"),
            ("lustrestat", "lctl"),
            ("nfs3stat", "nfsstat"),
            ("nfs4stat", "nfsstat"),
            ("smartmon", "smartctl"),
        ] {
            for name in [program, "ipmitool"] {
                programs.install(name, "sleep 600");
            }
            let mut node = CollectorFixture::new(collector, r#"{"timeout": "20ms"}"#);
            let lines = node.write("proc/self/mounts", "beegfs_ondemand /mnt beegfs\n").round();
            assert!(
                lines[0].starts_with(&format!("{program}: it didn't end within 20.0ms, and was killed")),
                "{lines:?}"
            );
        }
    });
}
