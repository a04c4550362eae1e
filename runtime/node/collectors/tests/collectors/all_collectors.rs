//! Tests the properties that all collectors share.
//!
//! `round()` calls the collector once, and returns its lines and then any error. The last argument of
//! `install_printing` is the mock program's exit code.

use ccrt_collectors::names;

use crate::support::{CollectorFixture, config_messages, lines_containing, with_mock_programs};

/// Returns options that keep a collector from loading the libraries of the machine that runs the test.
fn isolating_options(name: &str) -> &'static str {
    match name {
        "likwid" => r#"{"liblikwid_path": "$ROOT/none.so"}"#,
        "nvidia" | "rocm_smi" => r#"{"library_path": "$ROOT/none.so"}"#,
        _ => "{}",
    }
}

/// The programs that collectors run by default.
const PROGRAMS: [&str; 7] = ["beegfs-ctl", "ipmi-sensors", "ipmitool", "lctl", "mmpmon", "nfsstat", "smartctl"];

#[test]
fn each_says_why_it_cannot_work_on_an_empty_node() {
    with_mock_programs(|programs| {
        for name in PROGRAMS {
            programs.install(name, "echo unavailable >&2; exit 1");
        }
        for name in names().filter(|name| *name != "customcmd") {
            assert_eq!(config_messages(name, "{}"), "");

            let mut node = CollectorFixture::new(name, isolating_options(name));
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

/// Malformed and extreme lines that resemble the input of each collector.
const ODD_LINES: &str = "cpu 1\ncpu0 18446744073709551615 -1 x\n: :\n\n  eth0:18446744073709551615 1\nMemTotal: 1 kB\nMemFree: 9 é\n\
    beegfs_ondemand /m\\040\n8 0 é 1 2\ndevice a mounted on b with fstype nfs\n bytes: 1 é\nprocessor : é\ncpu MHz : 1e999\n\
    numa_hit 99999999999999999999\n_fs_io_s_ _rc_ 0 _fs_ é _br_ 18446744073709551615 _bw_ 18446744073709551615\n\
    llite.é.stats=\nread_bytes 1 samples\nnfs v3 client é: 1\nSum: 1e308 [sum] 1e308 [sum] ] [\n1,#,x,1,\\\n| 1 | |\na | inf | b\n";

#[test]
fn no_input_that_is_cut_short_causes_a_panic_or_a_line_that_cannot_be_written() {
    const FILES: &str = "proc/stat proc/loadavg proc/meminfo proc/net/dev proc/diskstats proc/schedstat proc/cpuinfo \
        proc/self/mounts proc/self/mountstats sys/devices/system/node/node0/numastat sys/class/hwmon/hwmon0/name \
        sys/class/hwmon/hwmon0/temp1_input sys/class/powercap/intel-rapl:0/name sys/class/infiniband/a/ports/1/lid";
    with_mock_programs(|programs| {
        let mut nodes: Vec<_> = names().map(|name| CollectorFixture::new(name, isolating_options(name))).collect();
        let cut_lengths = ODD_LINES.char_indices().map(|(offset, _)| offset).step_by(23);

        let mut lines = 0;
        // The whole text comes last and twice, so that collectors calculate rates from it.
        for length in cut_lengths.chain([ODD_LINES.len(); 2]) {
            let input = &ODD_LINES[..length];
            for name in PROGRAMS {
                programs.install_printing(name, input, 0);
            }
            for node in &mut nodes {
                for file in FILES.split(' ') {
                    node.write(file, input);
                }
                lines += lines_containing(" value=", &node.round()).len();
            }
        }
        assert!(lines > 100);
    });
}

#[test]
fn mistakes_name_the_choices() {
    assert!(
        config_messages("ibstats", "{}")
            .contains("unknown collector \"ibstats\" (did you mean \"ibstat\"?); choose from beegfs_meta")
    );
    assert!(config_messages("rapl", r#"{"exclude_metrics": ["power"]}"#).contains("choose from rapl_average_power"));
    assert!(config_messages("gpfs", r#"{"use_sudo": "yes"}"#).contains("use_sudo: expected true or false"));
    assert!(names().is_sorted());
}

#[test]
fn the_schema_describes_each_option_of_each_collector() {
    let document = ccrt_config::schema::document("collectors", ccrt_collectors::schema);
    let collectors = document["allOf"][0]["properties"].as_object().unwrap();
    for name in names().chain(["numastat"]) {
        assert!(collectors.contains_key(name), "{name}");
    }

    let definitions = document["definitions"].as_object().unwrap();
    assert!(definitions["NvidiaConfig"]["properties"].get("exclude_devices").is_some());
    for (name, definition) in definitions {
        for (key, option) in definition["properties"].as_object().into_iter().flatten() {
            assert!(option["description"].is_string(), "{name}.{key}");
        }
    }
}
