//! Tests the commands `runtime run` and `runtime check`.
//!
//! The *reference* is cc-metric-collector, the ClusterCockpit program that the agent replaces. A *guest* is a running
//! WebAssembly module. A *round* is one call of a collector. The first argument of `expect` is the exit code.

use std::collections::BTreeSet;

use ccrt_message::Series;
use serde_json::{Value, json};

use crate::lines::{parse, without_times};
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::support::{TestDirectory, compatibility_data, guest_path, repository_path};

#[test]
fn without_a_configuration_it_prints_this_machine_through_the_rules() {
    let output = TestDirectory::new().run(&["run", "--once"]).expect(0, &[]).stdout;
    let total = std::fs::read_to_string("/proc/meminfo").unwrap().split_whitespace().nth(1).unwrap().to_owned();
    assert!(output.contains(&format!(",type=node,unit=kB value={total} ")), "{output}");
    let names: BTreeSet<_> = parse(&output).iter().map(|message| message.series().name().to_owned()).collect();
    assert!(
        ["cpu_user", "load_one", "net_bytes_in_bw", "part_max_used"].iter().all(|name| names.contains(*name)),
        "{names:?}"
    );
}

/// `reference-once.lp` holds one round of cc-metric-collector.
#[test]
fn the_series_are_those_of_the_reference() {
    let collectors = json!({
        "cpustat": {},
        "memstat": {},
        "loadavg": {},
        "netstat": {"include_devices": ["lo"]},
        "diskstat": {},
        "iostat": {},
    });
    let sinks = json!({"out": {"type": "stdout", "meta_as_tags": ["unit", "source", "group"]}});
    let output = node_directory()
        .write("c.json", config_text(&json!({"main": {"interval": "1h"}, "collectors": collectors, "sinks": sinks})))
        .run(RUN_ONCE)
        .expect_clean();

    let series = |lines: &str| {
        let mut series: Vec<_> = parse(lines).iter().map(|message| format!("{:?}", message.series())).collect();
        series.sort();
        series
    };
    assert_eq!(
        series(&output),
        series(&std::fs::read_to_string(repository_path("tests/data/reference-once.lp")).unwrap())
    );
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_collectors_read_a_recorded_node() {
    let archive = compatibility_data("node-root.tar.gz");
    let dir = TestDirectory::new();
    let unpacked = std::process::Command::new("tar").arg("xf").arg(archive).current_dir(dir.path("")).status();
    assert!(unpacked.unwrap().success());

    let output = dir.run(&["run", "--once", "--root", "node-root"]).expect(0, &[]).stdout;
    let series: Vec<Series> = parse(&output).iter().map(|message| message.series().clone()).collect();
    assert_eq!(series.iter().filter(|series| series.name() == "cpu_user").count(), 9, "{output}");
    assert!(series.iter().any(|series| series.tag("device") == Some("nvme0n1")));
}

/// The flags with one dash and the shape of the main file are cc-metric-collector's.
#[test]
fn the_reference_flags_and_the_flat_shape_with_named_files() {
    let dir = node_directory();
    dir.write(
        "etc/config.json",
        r#"{"interval": "60s", "duration": "10s", "collectors": "c.json", "sinks": "s.json", "router": "r.json"}"#,
    );
    dir.write("etc/c.json", r#"{"loadavg": {},}"#);
    dir.write("etc/r.json", r#"{"hostname_tag": "host", "max_foward": 9}"#);
    dir.write("etc/s.json", r#"{"file": {"type": "stdout", "output_file": "out.lp"}}"#);
    dir.write("out.lp", "earlier value=1 0\n");

    assert_eq!(
        dir.run(&["-config", "etc/config.json", "-once", "-log=agent.log", "-loglevel", "warn", "-root", "."])
            .expect_clean(),
        ""
    );
    assert_eq!(
        without_times(&dir.read("out.lp"))[..2],
        ["earlier value=1", "load_one,host=node01,type=node value=1.5"]
    );
    assert!(dir.read("agent.log").contains("r.json:1:26: max_foward: unknown key; did you mean \"max_forward\"?"));

    dir.run(&["-once"]).expect(2, &["can't read config.json"]);
}

#[test]
fn each_sink_has_its_own_rules_after_the_routers() {
    let router = json!({
        "process_messages": {
            "rename_messages": {"load_one": "cpu_load"},
            "stage_order": ["rename"],
            "modules": ["smooth"],
        },
    });
    let picky = json!({
        "type": "stdout",
        "output_file": "picky.lp",
        "meta_as_tags": ["oldname"],
        "process_messages": {"drop_messages": ["cpu_load"]},
    });
    let sections = json!({
        "modules": {"smooth": {"path": guest_path("moving-average")}},
        "router": router,
        "sinks": {"picky": picky, "out": {"type": "stdout"}},
    });

    let dir = node_directory();
    let output = dir.write("c.json", config_text(&sections)).run(RUN_ONCE).expect_clean();
    assert_eq!(
        without_times(&output),
        ["cpu_load,hostname=node01,type=node value=1.5", "cpu_load_avg,hostname=node01,type=node value=1.5"]
    );
    assert_eq!(
        without_times(&dir.read("picky.lp")),
        ["cpu_load_avg,hostname=node01,oldname=load_one,type=node value=1.5"]
    );
}

#[test]
fn the_daemon_stamps_intervals_survives_faults_and_drains_when_stopped() {
    let rules =
        json!({"add_tags_if": [{"if": "name == 'load_one'", "key": "fault", "value": "trap"}], "modules": ["faulty"]});
    let sections = json!({
        "main": {"interval": "50ms"},
        "modules": {"faulty": {"path": guest_path("faulty"), "limits": {"call": "60s"}}},
        "collectors": {"loadavg": {}, "memstat": {}},
        "router": {"interval_timestamp": true, "max_forward": 2, "process_messages": rules},
    });

    // The collector memstat fails until its file is back.
    let dir = node_directory();
    std::fs::remove_file(dir.path("proc/meminfo")).unwrap();
    let agent = dir.write("c.json", config_text(&sections)).start(&["run", "--config", "c.json", "--root", "."]);
    wait_until("three rounds are out", || dir.read("stdout").matches("proc_total").count() >= 3);

    dir.write("proc/meminfo", "MemTotal: 9 kB\nMemFree: 5 kB\n");
    wait_until("memstat is back", || {
        dir.read("stdout").contains("mem_used,hostname=node01,seen=yes,type=node value=4 ")
    });

    let run = agent.stop().expect(0, &["it trapped", "collector memstat: works again"]);
    assert_eq!(run.stderr.matches("meminfo: No such file").count(), 1);

    let times = |name: &str| {
        parse(&run.stdout)
            .iter()
            .filter(|message| message.series().name() == name)
            .map(|message| message.time)
            .collect::<Vec<_>>()
    };
    assert_eq!(times("load_one"), times("proc_total"));
    assert!(times("load_one").is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn a_guest_of_each_kind_runs_from_the_example_configuration() {
    let dir = node_directory();
    for name in ["pressure", "moving-average", "imbalance"] {
        dir.write(&format!("guests/examples/{name}/guest.wasm"), std::fs::read(guest_path(name)).unwrap());
    }
    for resource in ["cpu", "memory", "io"] {
        dir.write(&format!("proc/pressure/{resource}"), "some avg10=0.00 avg60=0.00 avg300=0.00 total=5\n");
    }
    dir.write("sys/devices/system/cpu/cpu0/topology/physical_package_id", "3");

    let output = dir
        .write("c.json", std::fs::read(repository_path("configs/guests.json")).unwrap())
        .run(RUN_ONCE)
        .expect_clean();
    for line in [
        "pressure_io_some,hostname=node01,type=node,unit=% value=0",
        "load_one_avg,hostname=node01,type=node value=1.5",
        "load_imbalance,hostname=node01,type=socket,type-id=3 value=0",
        "cpu_used,hostname=node01,type=socket,type-id=3,unit=Percent value=0",
    ] {
        assert!(without_times(&output).contains(&line), "{line} isn't in {output}");
    }
    assert!(!output.contains("hwthread"));
}

#[test]
fn a_named_pipe_without_a_reader_delays_no_other_sink() {
    let dir = node_directory();
    rustix::fs::mkfifoat(rustix::fs::CWD, dir.path("pipe"), 0o600.into()).unwrap();
    let sinks = json!({"pipe": {"type": "stdout", "output_file": "pipe"}, "out": {"type": "stdout"}});
    let agent = dir.write("c.json", config_text(&json!({"sinks": sinks}))).start(RUN_ONCE);
    wait_until("the other sink has written", || dir.read("stdout").contains("load_one"));
    assert!(dir.read("pipe").starts_with("load_one"));
    agent.stop();
}

#[test]
fn check_refuses_what_run_would_and_opens_nothing() {
    let dir = TestDirectory::new();
    let check = |sections: Value| {
        dir.write("c.json", config_text(&sections)).run(&["check", "--config", "c.json", "--root", "."])
    };

    check(json!({"sinks": {"file": {"type": "stdout", "output_file": "out.lp"}}}))
        .expect(0, &["warning: collector loadavg", "is valid"]);
    assert!(!dir.path("out.lp").exists());
    check(json!({"collectors": {"memstat": {"exclude_metrics": ["mem_usd"]}}}))
        .expect(0, &["did you mean \"mem_used\"?"]);

    for (sections, complaint) in [
        (json!({"collectors": {"cpustats": {}}}), "unknown collector \"cpustats\" (did you mean \"cpustat\"?)"),
        (
            json!({"collectors": {"memstat": {"numa_stats": "yes"}}}),
            "collectors.memstat.numa_stats: expected true or false",
        ),
        (json!({"sinks": {"out": {}}}), "sinks.out: the key \"type\" is missing"),
        (json!({"sinks": {}}), "there is no sink"),
        (json!({"router": {"hostname_tag": ""}}), "router.hostname_tag: a tag key is empty"),
        (
            json!({"router": {"process_messages": {"drop_messages_if": ["name =="]}}}),
            "router.process_messages.drop_messages_if[0]: expected a value",
        ),
        (json!({"modules": {"m": {"path": "c.json"}}}), "modules.m.path: can't load c.json: it isn't WebAssembly"),
        (
            json!({
                "modules": {"m": {"path": guest_path("moving-average"), "config": {"window": 0}}},
                "router": {"process_messages": {"modules": ["m"]}},
            }),
            "modules.m.config.window: invalid value: integer `0`",
        ),
    ] {
        check(sections).expect(2, &["error: c.json:1:", complaint]);
    }
}
