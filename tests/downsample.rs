//! Tests the rule `downsample`, which replaces each series' samples by one for each window of time.

use ccrt_api::PartKind::Guest;
use serde_json::{Value, json};

use crate::numbered::EPOCH;
use crate::support::{FinishedRun, TestDirectory};
use crate::test_agent::TestAgent;

/// The start of a minute, in seconds.
const MINUTE: u64 = EPOCH / 60 * 60;

/// Returns the lines of the series `m` for these seconds after [`MINUTE`] and these values.
fn samples(samples: &[(u64, &str)]) -> String {
    samples.iter().map(|(second, value)| format!("m value={value} {}\n", MINUTE + second)).collect()
}

fn process(rule: &Value, input: &str) -> FinishedRun {
    let dir = TestDirectory::new();
    dir.write("r.json", json!({"downsample": rule}).to_string());
    let mut run = dir.process(&["--rules", "r.json"], input);
    run.stdout = run.stdout.replace("000000000\n", "\n");
    run
}

#[test]
fn each_function_gives_one_exact_value_for_each_window_the_last_one_included() {
    let big = "9007199254740993i";
    let input =
        samples(&[(20, "4i"), (0, "-2i"), (59, "1i"), (30, "9i"), (60, big), (61, "9007199254740992i"), (200, "3i")]);
    for (function, values) in [
        ("avg", ["3", "9007199254740992", "3"]),
        ("min", ["-2i", "9007199254740992i", "3i"]),
        ("max", ["9i", big, "3i"]),
        ("last", ["1i", "9007199254740992i", "3i"]),
        ("sum", ["12i", "18014398509481985i", "3i"]),
    ] {
        let output = process(&json!({"every": "60s", "function": function}), &input).expect_clean();
        assert_eq!(output, samples(&[(0, values[0]), (60, values[1]), (180, values[2])]), "{function}");
    }
}

#[test]
fn a_sample_that_is_sent_again_counts_once_and_one_from_long_ago_is_late() {
    let input = samples(&[(60, "1"), (70, "7"), (70, "2"), (70, "7"), (60, "1"), (0, "50")]);
    let run = process(&json!({"every": "60s", "function": "sum"}), &input).expect(0, &["its window has closed"]);
    assert_eq!(run.stdout, samples(&[(60, "10")]));
}

#[test]
fn a_late_sample_counts_within_the_grace_and_is_reported_beyond_it() {
    let input = samples(&[(0, "1"), (65, "10"), (59, "2"), (70, "20"), (58, "4")]);
    let run = process(&json!({"every": "1m", "function": "sum", "grace": "10s"}), &input);
    let run = run.expect(0, &["a sample of m is left out", "late_samples = 1"]);
    assert_eq!(run.stdout, samples(&[(0, "3"), (60, "30")]));
}

#[test]
fn a_timestamp_far_ahead_closes_no_window() {
    let far = 60 * 60_000_000;
    let output =
        process(&json!({"every": "1m", "function": "sum"}), &samples(&[(0, "1"), (far, "7"), (1, "2"), (60, "5")]));
    assert_eq!(output.expect_clean(), samples(&[(0, "3"), (60, "5"), (far, "7")]));
}

#[test]
fn the_first_rule_that_fits_applies_and_other_messages_pass() {
    let rules =
        json!([{"if": "name == 'peak'", "every": "1m", "function": "max"}, {"if": "name != 'raw'", "every": "1m"}]);
    let line = |text: &str| format!("{text} {MINUTE}\n");
    let passing = ["raw value=1", "boot event=\"x\"", "two a=1,b=2"].map(line).concat();
    let input = ["peak value=1", "peak value=3", "load,a=b f=1", "load,a=b f=2"].map(line).concat() + &passing;
    let output = process(&rules, &input).expect_clean();
    let mut results: Vec<_> = output.strip_prefix(&passing).unwrap().split_inclusive('\n').collect();
    results.sort_unstable();
    assert_eq!(results, [line("load,a=b f=1.5"), line("peak value=3")]);
}

#[test]
fn a_series_that_the_table_forgets_keeps_its_window() {
    let dir = TestDirectory::new();
    dir.write("r.json", json!({"downsample": {"every": "1m", "function": "sum"}}).to_string());
    let input: String = (0..20_000).map(|id| format!("m,id={id} value=1i {MINUTE}\n")).collect();
    let output = dir.process(&["--rules", "r.json", "--max-series", "100"], input).expect_clean();
    assert_eq!(output.lines().collect::<std::collections::HashSet<_>>().len(), 20_000);
}

#[test]
fn a_sum_beyond_its_type_is_no_result() {
    let run = process(&json!({"every": "1m", "function": "sum"}), &samples(&[(0, "9223372036854775807i"), (1, "1i")]));
    assert_eq!(run.expect(0, &["a window of m has no result"]).stdout, "");
}

#[test]
fn bad_rules_are_refused_with_their_place() {
    for (rule, message) in [
        (json!({"function": "avg"}), r#"the key "every" is missing"#),
        (json!({"every": "0s"}), "downsample.every: expected a duration of at least 1ms"),
        (json!({"every": "1 day"}), "downsample.every: expected a duration"),
        (json!({"every": "1m", "function": "median"}), r#"downsample.function: unknown function "median""#),
        (json!({"every": "1m", "if": "value > 1"}), "it can't read a value or the time"),
    ] {
        process(&rule, "").expect(2, &[message]);
    }
}

#[test]
fn an_agent_sends_the_window_of_a_silent_series_and_leaves_its_other_sinks_alone() {
    let rules = json!({"downsample": {"every": "1s", "function": "sum"}});
    let sinks = json!({"out": {"process_messages": rules, "precision": "s"}, "raw": {"type": "stdout", "output_file": "raw.lp"}});
    let mut agent = TestAgent::new(json!({"main": {"threads": 2}, "sinks": sinks})).started();
    agent.write(samples(&[(0, "1"), (0, "2")]));
    assert_eq!(agent.wait_for_lines(1), format!("m,hostname=node01 value=3 {MINUTE}\n"));
    agent.write(samples(&[(0, "4")]));
    agent.wait_for_count(Guest, "downsample@sink.out", "counter_late_samples", 1);
    assert_eq!(
        (agent.stop(), agent.dir.read("raw.lp").lines().count(), agent.dir.read("out.lp").lines().count()),
        (0, 3, 1)
    );
}

#[test]
fn a_reload_and_a_stop_lose_no_open_window() {
    let rules =
        |function| json!({"router": {"process_messages": {"downsample": {"every": "1h", "function": function}}}});
    let mut agent = TestAgent::new(rules("sum")).started();
    agent.write(samples(&[(0, "1i"), (1, "2i")]));
    assert!(agent.configure(&json!({"collectors": {}, "main": {"interval": "9s"}})).reload());
    agent.write(samples(&[(2, "4i")]));
    assert!(agent.configure(&rules("max")).reload());
    agent.write(samples(&[(3, "20i"), (4, "10i")]));
    assert_eq!((agent.stop(), crate::numbered::numbers_in(&agent.dir.read("out.lp"))), (0, vec![7, 20]));
}
