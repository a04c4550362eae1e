//! Tests the configuration key `interval_aggregates`, and that a faulty aggregator is contained.
//!
//! An *aggregator* is a guest (a running WebAssembly module) that derives messages from each interval's samples. A
//! series is *retired* when the series table forgets it, after which its id may be reused. The first argument of
//! `expect` is the exit code.

use ccrt_message::{Batch, SeriesTable};
use ccrt_pipeline::ModuleRegistry;
use ccrt_sandbox::{GuestAggregator, GuestLimits, GuestSettings, HostContext};
use serde_json::{Value, json};

use crate::lines::{parse, show, without_times};
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::support::{TestDirectory, config_node, guest_path, process_context, repository_path};
use crate::test_agent::TestAgent;

/// A test fixture that runs an aggregator in the test's own process, and gives it one interval's lines at a time.
struct AggregatorFixture {
    aggregator: GuestAggregator,
    table: SeriesTable,
}

impl AggregatorFixture {
    /// Starts `module` on a node with two sockets, each with one core of two threads. Returns the node's directory too.
    fn start(module: &std::path::Path, settings: GuestSettings) -> (Self, TestDirectory) {
        let dir = TestDirectory::new();
        for (cpu, socket) in [(0, "0"), (1, "1"), (2, "0"), (3, "1")] {
            dir.write(&format!("sys/devices/system/cpu/cpu{cpu}/topology/physical_package_id"), socket);
            dir.write(&format!("sys/devices/system/cpu/cpu{cpu}/topology/core_id"), "0");
        }

        let context = process_context(&dir.path(""));
        let host_context = HostContext { host: context.host.clone(), ..HostContext::default() };
        let aggregator = GuestAggregator::start(
            ModuleRegistry::new(context).load(module).unwrap(),
            GuestSettings { context: host_context, ..settings },
        );

        // With a limit of 0 series, the table forgets all of them when it is trimmed, which an aggregator must not
        // notice.
        (Self { aggregator: aggregator.unwrap(), table: SeriesTable::new(0) }, dir)
    }

    /// Starts the built-in aggregator with `list` as its `interval_aggregates`.
    fn builtin(list: &Value) -> Self {
        let module = repository_path("guests/builtin/components/aggregates.wasm");
        let (fixture, _) = Self::start(&module, GuestSettings::new("aggregates", config_node(list)));
        fixture
    }

    /// Runs one interval of ten seconds with `lines`, and returns its results in the form of [`show`].
    fn run_interval(&mut self, lines: &str) -> Vec<String> {
        let Self { aggregator, table } = self;
        let mut batch = Batch::default();
        for message in parse(lines).iter() {
            batch.push_message(message, table);
        }

        aggregator.observe(batch.rows(), &batch, table);
        let results = aggregator.finish(60_000_000_000, 70_000_000_000);
        assert!(results.iter().all(|message| message.time == 60_000_000_000));
        show(&results)
    }

    /// Empties the series table, and tells the aggregator which series are gone.
    fn forget_series(&mut self) {
        self.aggregator.retire(&self.table.trim());
    }
}

#[test]
fn functions() {
    let lines = "a,k=1 value=4i\na,k=2 value=1i\na,k=3 value=9i\na,k=4 note=\"x\",value=2i\nb value=100\na event=\"x\"";
    for (function, expected) in [
        ("sum(values)", "16"),
        ("avg(values)", "4.0"),
        ("min(values)", "1"),
        ("max(a)", "9"),
        ("median(values)", "3.0"),
        ("len(metrics['a'])", "4"),
        ("percentile(values, 75)", "5.25"),
        ("sum(a) / (endtime - starttime) + (c ?? 0) + numSockets", "3.6"),
        ("count(values, # > 1)", "3"),
    ] {
        let results = AggregatorFixture::builtin(&json!([
            {"name": "r", "if": "metric.Name() == 'a'", "function": function},
        ]))
        .run_interval(lines);
        assert_eq!(results, [format!("r {expected}")], "{function}");
    }
}

#[test]
fn results_come_every_interval_and_stop_with_their_inputs() {
    let mut sums = AggregatorFixture::builtin(&json!([{"name": "r", "if": "value > 0", "function": "a - b"}]));
    assert_eq!(sums.run_interval("a value=5\nb value=1\nb,k=1 value=-1"), ["r 4.0"]);
    assert_eq!(sums.run_interval("a value=7\nb value=2"), ["r 5.0"]);
    assert_eq!([sums.run_interval(""), sums.run_interval("a value=7")], [[""; 0]; 2]);

    sums.forget_series();
    assert_eq!(sums.run_interval("b value=1\na value=3"), ["r 2.0"]);
    assert_eq!(sums.aggregator.statistics().counters["failed_aggregates"], 1);
}

#[test]
fn groups() {
    let threads: String =
        (0..5).map(|id| format!("c,rack=r{},type=hwthread,type-id={id},unit=W value={}i\n", id / 3, 1 << id)).collect();
    let lines = format!("{threads}c,type=socket,type-id=1 value=100i\nd,type=node value=7i");
    for (group_by, expected) in [
        (json!("core"), &["c_sum,type=core,type-id=0,unit=W 5", "c_sum,type=core,type-id=1,unit=W 10"][..]),
        (json!(["node"]), &["c_sum,type=node,unit=W 31", "d_sum,type=node 7"]),
        (json!(["tag.rack"]), &["c_sum 100", "c_sum,rack=r0,unit=W 7", "c_sum,rack=r1,unit=W 24", "d_sum 7"]),
        (
            json!(["socket", "rack"]),
            &[
                "c_sum,rack=r0,type=socket,type-id=0,unit=W 5",
                "c_sum,rack=r0,type=socket,type-id=1,unit=W 2",
                "c_sum,rack=r1,type=socket,type-id=1,unit=W 8",
                "c_sum,type=socket,type-id=1 100",
            ],
        ),
    ] {
        let list = json!([
            {
                "name": "{name}_sum",
                "if": "*",
                "function": "sum(values)",
                "group_by": group_by,
                "tags": {"unit": "<copy>"},
            },
        ]);
        assert_eq!(AggregatorFixture::builtin(&list).run_interval(&lines), expected, "{group_by}");
    }
}

#[test]
fn a_coarse_level_counts_again_once_the_finer_series_are_retired() {
    let list = json!([{"name": "sum", "if": "*", "function": "sum(values)", "group_by": "node"}]);
    let mut intervals = AggregatorFixture::builtin(&list);
    let coarse = "c,type=node value=7i";
    assert_eq!(intervals.run_interval(&format!("c,type=hwthread,type-id=0 value=1i\n{coarse}")), ["sum,type=node 1"]);

    intervals.table.retire_idle();
    assert_eq!(intervals.run_interval(coarse), [""; 0]);
    intervals.aggregator.retire(&intervals.table.retire_idle());
    // The guest learns of the retired series after one interval, and acts after the next.
    assert_eq!([(); 3].map(|()| intervals.run_interval(coarse).concat()), ["", "", "sum,type=node 7"]);
}

#[test]
fn inputs_with_other_prefixes_are_converted_to_the_first_ones() {
    let list = json!([{"name": "r", "if": "*", "function": "total - free", "tags": {"unit": "<copy>"}}]);
    assert_eq!(
        AggregatorFixture::builtin(&list).run_interval("total,unit=GB value=4\nfree,unit=kB value=1500000i"),
        ["r,unit=GB 2.5"]
    );
}

#[test]
fn an_interval_that_a_stop_cuts_short_has_no_result() {
    let dir = node_directory();
    let router = json!({"interval_aggregates": [{"name": "sum", "if": "*", "function": "sum(values)"}]});
    dir.write(
        "c.json",
        config_text(&json!({
            "main": {"interval": "1h"},
            "collectors": {"loadavg": {"period": "1m"}},
            "router": router,
        })),
    );

    let agent = dir.start(&["run", "--config", "c.json", "--root", "."]);
    wait_until("a round is out", || dir.read("stdout").contains("load_one"));
    assert!(!agent.stop().expect_clean().contains("sum"));
}

#[test]
fn several_samples_of_a_series_and_several_intervals() {
    let entry = |key: &str, value: Value| json!({"name": "r", "if": "*", "function": "sum(values)", key: value});
    let list =
        json!([entry("per_series", json!("last")), entry("per_series", json!("mean")), entry("intervals", json!(2))]);
    let mut sums = AggregatorFixture::builtin(&list);
    assert_eq!(sums.run_interval("a value=1\nb value=10\na value=3"), ["r 13.0", "r 12.0", "r 14.0"]);
    assert_eq!(sums.run_interval("a value=5"), ["r 5.0", "r 5.0", "r 19.0"]);
    assert_eq!(sums.run_interval("b value=1"), ["r 1.0", "r 1.0", "r 6.0"]);
}

#[test]
fn a_faulty_aggregator_is_contained() {
    let limits =
        GuestLimits { memory: 8 << 20, call: Some(std::time::Duration::from_secs(60)), ..GuestLimits::default() };
    let (mut counts, _site) = AggregatorFixture::start(
        guest_path("prober").as_ref(),
        GuestSettings { limits, ..GuestSettings::new("prober", config_node(&json!([]))) },
    );

    assert_eq!(counts.run_interval("a value=1\nb,fault=select value=1\nc value=1"), ["samples 2"]);
    assert_eq!(counts.run_interval("a value=1\nb,fault=observe value=1"), [""; 0]);
    for _ in 0..20 {
        assert_eq!(counts.run_interval("a value=1\nb,fault=leak value=1"), ["samples 2"]);
    }
    // 8 MiB of memory allow an interval 65,536 samples.
    assert_eq!(counts.run_interval(&"a value=1\n".repeat(70_000)), [""; 0], "a sum of some would be wrong");

    counts.forget_series();
    assert_eq!(counts.run_interval("a value=1"), ["samples 1"]);
    assert!(counts.aggregator.statistics().faults > 4);
}

#[test]
fn the_manuals_mem_used_works_on_dropped_inputs_and_its_result_meets_the_rules() {
    let dir = node_directory();
    dir.write("proc/meminfo", "MemTotal: 9000 kB\nMemFree: 4000 kB\nBuffers: 500 kB\nCached: 1500 kB\n");
    let aggregate = json!({
        "name": "mem_used", "if": "source == 'MemstatCollector'",
        "function": "sum(mem_total) - (sum(mem_free) + sum(mem_buffers) + sum(mem_cached))",
        "tags": {"type": "node"}, "meta": {"group": "<copy>", "unit": "<copy>", "source": "<copy>"},
    });
    let run = |intervals: u32| {
        let router = json!({
            "num_cache_intervals": intervals, "interval_aggregates": [aggregate],
            "drop_metrics_if": ["name != 'mem_used'"], "change_unit_prefix": {"mem_used": "M"},
        });
        let sinks = json!({"out": {"type": "stdout", "meta_as_tags": ["group", "unit"]}});
        let collectors = json!({"memstat": {"exclude_metrics": ["mem_used"]}});
        dir.write(
            "c.json",
            config_text(&json!({
                "collectors": collectors,
                "router": router,
                "sinks": sinks,
            })),
        )
        .run(RUN_ONCE)
    };

    assert_eq!(
        without_times(&run(1).expect_clean()),
        ["mem_used,group=Memory,hostname=node01,type=node,unit=MB value=3"]
    );
    assert_eq!(run(0).expect(0, &["interval_aggregates don't run while this is 0"]).stdout, "");
}

#[test]
fn in_the_daemon_each_interval_has_one_result_with_its_timestamp() {
    let aggregates = json!([{"name": "double", "if": "*", "function": "2 * max(values)"}]);
    let dir = node_directory();
    dir.write(
        "c.json",
        config_text(&json!({
            "main": {"interval": "200ms"},
            "router": {"interval_timestamp": true, "interval_aggregates": aggregates},
        })),
    );

    let agent = dir.start(&["run", "--config", "c.json", "--root", "."]);
    wait_until("four intervals are over", || dir.read("stdout").matches("double").count() >= 4);

    let messages = parse(&agent.stop().expect(0, &[]).stdout);
    for pair in messages.chunks(2) {
        assert_eq!(show(pair), ["load_one,hostname=node01,type=node 1.5", "double,hostname=node01 3.0"]);
        assert_eq!(pair[0].time, pair[1].time);
    }
}

#[test]
fn a_relay_sums_received_messages_only_where_it_is_told_to() {
    let entry = |name: &str, include_received| {
        json!({
            "name": name,
            "if": "name == 'power'",
            "function": "sum(values)",
            "group_by": "cluster",
            "include_received": include_received,
        })
    };
    let router = json!({
        "interval_aggregates": [entry("local", false), entry("cluster_power", true)],
        "drop_metrics": ["power"],
    });
    let relay = TestAgent::new(json!({"main": {"interval": "500ms"}, "router": router})).started();

    relay.write("power,cluster=a,hostname=n1 value=300\npower,cluster=a,hostname=n2 value=450");
    assert_eq!(without_times(&relay.wait_for_lines(1)), ["cluster_power,cluster=a,hostname=node01 value=750"]);
}

#[test]
fn a_function_that_does_not_compile_is_refused_with_its_place() {
    let router = json!({"interval_aggregates": [{"name": "r", "if": "*", "function": "1 + avgg(values)"}]});
    node_directory()
        .write("c.json", config_text(&json!({"router": router})))
        .run(RUN_ONCE)
        .expect(2, &["router.interval_aggregates[0].function: unknown function avgg; did you mean avg?"]);
}
