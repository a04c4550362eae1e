//! Tests the collector `likwid` against `mocks/likwid.c`, a library with LIKWID's interface.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{CollectorFixture, assert_lines, lines_containing};

/// The node's hardware threads, each as its id, socket, core and memory domain.
///
/// Threads 0 and 4 share a core, and socket 1 has two memory domains. The mock multiplies an event's number by the
/// thread's id plus one, so the four threads count 1, 2, 3 and 5 times that number.
const THREADS: [[u32; 4]; 4] = [[0, 0, 0, 0], [1, 1, 0, 1], [2, 1, 1, 2], [4, 0, 0, 0]];

/// Returns a node with [`THREADS`] and the mock library, on which a measurement takes a millisecond.
pub(crate) fn likwid_node(mut options: Value) -> CollectorFixture {
    let paths = [("liblikwid_path", "$ROOT/likwid.so"), ("lockfile_path", "$ROOT/likwid.lock")];
    for (key, path) in paths {
        options.as_object_mut().unwrap().entry(key).or_insert(path.into());
    }

    let mut node = CollectorFixture::new("likwid", &options.to_string());
    node.build_mock_library("likwid").set_hwthreads(&THREADS);
    node.collector.set_duration(Duration::from_millis(1));
    node
}

/// Returns the options of a metric that is published.
pub(crate) fn metric(name: &str, calc: &str, scope: &str) -> Value {
    json!({"name": name, "calc": calc, "type": scope, "publish": true})
}

/// Returns a node with one event set, whose only metric gives [`SIMPLE_LINE`].
fn simple_node(mut options: Value) -> CollectorFixture {
    options["eventsets"] = json!([{"events": {"PMC0": "N10"}, "metrics": [metric("a", "PMC0", "node")]}]);
    likwid_node(options)
}

/// The line of a [`simple_node`], whose event counts 10 × (1 + 2 + 3 + 5) on all threads together.
const SIMPLE_LINE: &str = "a,type=node value=110";

#[test]
fn event_sets_and_global_metrics() {
    let mut node = likwid_node(json!({
        "eventsets": [
            {"events": {"PMC0:EDGEDETECT": "N8", "FIXC0": "N4"}, "metrics": [
                {"name": "flops", "calc": "PMC0/time", "scope": "cpu", "unit": "Flops/s", "publish": true},
                {"name": "mem1", "calc": "FIXC0", "type": "socket", "publish": false},
            ]},
            {"events": {"DFC0": "N100"}, "metrics": [{"name": "mem2", "calc": "DFC0", "type": "socket"}]},
        ],
        "globalmetrics": [metric("mem", "mem1 + mem2", "socket")],
        "global_metrics": [metric("share", "100 * flops / mem1", "hwthread"), metric("hidden", "mem", "node")],
        "exclude_metrics": ["hidden"],
    }));
    assert_lines(
        node.round(),
        "flops,type=hwthread,type-id=0,unit=Flops/s value=4
        flops,type=hwthread,type-id=1,unit=Flops/s value=8
        flops,type=hwthread,type-id=2,unit=Flops/s value=12
        flops,type=hwthread,type-id=4,unit=Flops/s value=20
        mem,type=socket,type-id=0 value=104
        mem,type=socket,type-id=1 value=208
        share,type=hwthread,type-id=0 value=100
        share,type=hwthread,type-id=1 value=100
        share,type=hwthread,type-id=2 value=150
        share,type=hwthread,type-id=4 value=500",
    );

    let measurement = |events| format!("mode 0, init 4, add {events}, setup 3, start, read, read, stop, finalize");
    assert_eq!(node.take_calls().join(", "), ["N4:FIXC0,N8:PMC0:EDGEDETECT", "N100:DFC0"].map(measurement).join(", "));
    assert_eq!((&*node.last_meta(), node.collector.is_exclusive()), ("group=PerfCounter", true));
    assert_lines(
        node.write("factor", "2").set_hwthreads(&THREADS[2..3]).round(),
        "flops,type=hwthread,type-id=2,unit=Flops/s value=24
        mem,type=socket,type-id=1 value=624
        share,type=hwthread,type-id=2 value=100",
    );
}

#[test]
fn scopes_sum_their_inputs_and_totals_sum_the_results() {
    let with_totals = |mut metric: Value| {
        for scope in ["core", "socket", "node"] {
            metric[format!("send_{scope}_total_values")] = true.into();
        }
        metric
    };
    let metrics = [
        metric("c", "PMC0*time", "core"),
        metric("m", "PMC0", "memoryDomain"),
        with_totals(metric("t", "PMC0", "hwthread")),
        with_totals(json!({"name": "unpublished", "calc": "1", "type": "hwthread"})),
    ];
    let globals = [with_totals(metric("s", "t", "socket")), metric("n", "s + c", "node")];
    let mut lines =
        likwid_node(json!({"eventsets": [{"events": {"PMC0": "N1"}, "metrics": metrics}], "globalmetrics": globals}))
            .round();
    lines.retain(|line| !line.contains("hwthread"));
    assert_lines(
        lines,
        "c,type=core,type-id=0 value=12
        c,type=core,type-id=1 value=4
        c,type=core,type-id=2 value=6
        m,type=memoryDomain,type-id=0 value=6
        m,type=memoryDomain,type-id=1 value=2
        m,type=memoryDomain,type-id=2 value=3
        t,type=core,type-id=0 value=6
        t,type=core,type-id=1 value=2
        t,type=core,type-id=2 value=3
        t,type=socket,type-id=0 value=6
        t,type=socket,type-id=1 value=5
        t,type=node value=11
        s,type=socket,type-id=0 value=1
        s,type=socket,type-id=1 value=2
        s,type=node value=3
        n,type=node value=25",
    );
}

#[test]
fn invalid_values_are_left_out_or_become_zero() {
    let round = |invalid_to_zero: bool| {
        let mut ratio = metric("ratio", "1/(PMC0-1)", "socket");
        ratio["send_node_total_values"] = true.into();
        let set =
            json!({"events": {"PMC0": "N1", "PMC1": "X"}, "metrics": [ratio, metric("sum", "PMC0+PMC1", "node")]});
        likwid_node(json!({"eventsets": [set], "invalid_to_zero": invalid_to_zero})).round()
    };
    let valid = ["ratio,type=socket,type-id=1 value=1", "ratio,type=node value=1"];
    assert_eq!(round(false), valid);
    assert_eq!(round(true), ["ratio,type=socket,type-id=0 value=0", valid[0], valid[1], "sum,type=node value=11"]);
}

#[test]
fn a_refused_event_set_costs_only_what_depends_on_it() {
    let mut node = likwid_node(json!({
        "eventsets": [
            {"events": {"PMC0": "BAD"}, "metrics": [metric("bad", "PMC0", "node")]},
            {"events": {"PMC0": "N10"}, "metrics": [metric("a", "PMC0", "node")]},
        ],
        "globalmetrics": [metric("both", "a + bad", "node")],
        "invalid_to_zero": true,
    }));
    assert_eq!(
        node.round(),
        [SIMPLE_LINE, "eventsets[0]: LIKWID can't use these events on this processor (error -22): No event BAD"]
    );
    assert_eq!(node.take_calls()[2..4], ["add BAD:PMC0", "finalize"]);
}

#[test]
fn the_clock_is_the_kernels_or_else_the_librarys() {
    let mut node = likwid_node(
        json!({"eventsets": [{"events": {"PMC0": "N1"}, "metrics": [metric("clock", "1E-9/inverseClock > 3", "node")]}]}),
    );
    assert_eq!(node.round(), ["clock,type=node value=1"]);
    assert_eq!(
        node.write("sys/devices/system/cpu/cpu0/cpufreq/base_frequency", "2000000").round(),
        ["clock,type=node value=0"]
    );
}

/// Makes a file that another user owns, and returns that user.
fn create_foreign_file(node: &mut CollectorFixture, name: &str) -> u32 {
    if rustix::process::getuid().is_root() {
        std::os::unix::fs::chown(node.write(name, "").path(name), Some(4321), None).unwrap();
        4321
    } else {
        std::os::unix::fs::symlink("/", node.path(name)).unwrap();
        0
    }
}

#[test]
fn the_counters_go_to_the_owner_of_the_lock_file() {
    let mut node = simple_node(json!({}));
    node.collector.open();
    assert!(!node.path("likwid.lock").exists());
    assert_eq!((node.round(), node.path("likwid.lock").exists()), (vec![SIMPLE_LINE.into()], true));
    node.take_calls();

    // The owner changes during a measurement, which would otherwise take a day.
    let locked =
        format!("/likwid.lock: user {} owns it, and so has the counters", create_foreign_file(&mut node, "next.lock"));
    node.collector.set_duration(Duration::from_secs(24 * 3600));
    assert_eq!(node.round(), [&*locked]);
    assert_eq!(node.take_calls()[4..], ["start", "read", "stop", "finalize"]);
    assert_eq!(node.round(), [&*locked]);
    assert_eq!(node.write("dev/cpu/0/msr", "").probe(), locked);
    assert!(node.take_calls().is_empty());

    node.remove("likwid.lock").collector.set_duration(Duration::ZERO);
    assert_eq!(node.round(), [SIMPLE_LINE]);

    let mut unlocked = simple_node(json!({"lockfile_path": ""}));
    create_foreign_file(&mut unlocked, "likwid.lock");
    assert_eq!(unlocked.round(), [SIMPLE_LINE]);
}

#[test]
fn the_access_daemon_and_overwriting() {
    let mut node =
        simple_node(json!({"access_mode": "accessdaemon", "accessdaemon_path": "/opt/x", "force_overwrite": true}));
    assert_eq!([node.round(), node.round()].concat(), [SIMPLE_LINE, SIMPLE_LINE]);
    assert_eq!(
        node.take_calls()[..2],
        [&format!("mode 1, PATH=/opt/x:{}", std::env::var("PATH").unwrap()), "init 4 forced"]
    );
}

#[test]
fn a_library_that_exits_ends_only_its_helper() {
    let mut node = simple_node(json!({}));
    assert_eq!(node.round(), [SIMPLE_LINE]);
    assert_eq!(
        node.write("fatal", "1").round(),
        ["LIKWID's process: it ended without an answer: Unsupported Processor"]
    );
    assert_eq!(node.remove("fatal").round(), [SIMPLE_LINE]);
}

/// This test is also the helper process of the other tests. The collector starts the test program with the argument
/// `LIKWID_HELPER`, which the test harness takes as a filter that selects this test by its name.
#[test]
fn likwid_helper_serves_only_the_collector() {
    match ccrt_collectors::serve_likwid() {
        Ok(()) => std::process::exit(0),
        Err(failure) => assert_eq!(failure.0, "only the collector likwid can start its helper"),
    }
}

#[test]
fn failures_say_what_the_node_lacks() {
    let mut missing = CollectorFixture::new("likwid", r#"{"liblikwid_path": "$ROOT/likwid.so", "lockfile_path": ""}"#);
    assert!(missing.probe().starts_with("can't load the library: /likwid.so: "));
    let no_device =
        "access_mode \"direct\" needs root and the msr module: /dev/cpu/0/msr: No such file or directory (os error 2)";
    assert_eq!(missing.build_mock_library("likwid").probe(), no_device);
    assert_eq!(missing.write("dev/cpu/0/msr", "").probe(), "works");
    assert_eq!(missing.round(), ["there is nothing to measure; add eventsets"]);
    assert!(missing.take_calls().is_empty());

    let mut direct = simple_node(json!({"access_mode": "direct"}));
    assert_eq!(
        direct.write("init_result", "-13").round(),
        [format!("LIKWID can't reach the counters (error -13): {no_device}")]
    );
    assert_eq!(
        direct.write("known_threads", "4").write("dev/cpu/0/msr", "").round(),
        ["LIKWID doesn't know hardware thread 4"]
    );
    assert_eq!(direct.remove("init_result").remove("known_threads").round(), [SIMPLE_LINE]);

    let mut perf = simple_node(json!({"access_mode": "perf_event"}));
    assert_eq!(perf.probe(), "the kernel offers no hardware counters through perf_event");
    assert_eq!(perf.write("sys/bus/event_source/devices/cpu/type", "4").probe(), "works");
    assert_eq!((perf.round(), lines_containing("mode", &perf.take_calls())), (vec![SIMPLE_LINE.into()], vec![]));
}

#[test]
fn a_large_node() {
    let mut flops = metric("flops", "PMC0", "hwthread");
    flops["send_core_total_values"] = true.into();
    let mut node = likwid_node(json!({"eventsets": [{"events": {"PMC0": "N1"}, "metrics": [flops]}]}));
    // The node has two sockets with 64 cores each, two threads on each core, and eight memory domains.
    let hwthreads: Vec<_> = (0..256).map(|id| [id, id / 64 % 2, id % 64, id / 16 % 8]).collect();
    let lines = node.set_hwthreads(&hwthreads).round();
    assert_eq!((lines.len(), &*lines[383]), (256 + 128, "flops,type=core,type-id=127 value=384"));
}
