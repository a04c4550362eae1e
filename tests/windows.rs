//! Tests the keys `window` and `grace` of `interval_aggregates`, with which samples count by their timestamps.

use ccrt_api::PartKind::Guest;
use serde_json::{Value, json};

use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::support::{guest_path, merged};
use crate::test_agent::TestAgent;

fn rack_sum(changes: &Value) -> Value {
    let aggregate = json!({
        "name": "rack_power", "if": "name == 'power'", "function": "sum(values)",
        "group_by": ["rack"], "per_series": "last", "include_received": true,
    });
    json!({"router": {"interval_aggregates": [merged(aggregate, changes)]}, "sinks": {"out": {"precision": "s"}}})
}

fn power(host: &str, value: i64, second: i64) -> String {
    format!("power,hostname={host},rack=r1 value={value} {second}\n")
}

fn wait_for_second(second: i64) {
    wait_until("the clock", || ccrt_system::now_in_seconds() >= second);
}

#[test]
fn two_hundred_nodes_with_late_shuffled_and_repeated_samples_give_exact_sums() {
    let config = merged(rack_sum(&json!({"window": "2s", "grace": "12s"})), &json!({"main": {"max_series": 50}}));
    let agent = TestAgent::new(config).started();
    let start = ccrt_system::now_in_seconds() / 2 * 2;
    let mut lines = Vec::new();
    for second in start..start + 6 {
        lines.extend((0..200).map(|node| power(&format!("n{node}"), node + 1000 * (second - start), second)));
    }
    let mut random = fastrand::Rng::with_seed(17);
    random.shuffle(&mut lines);
    let (late, in_time) = lines.split_at(lines.len() / 5);

    for request in in_time.chunks(100).chain([&in_time[..50]]) {
        agent.write(request.concat());
    }
    agent.write(power("n0", 1, start + 86_400));
    wait_for_second(start + 7);
    agent.write(late.concat());

    // The last sample of each window is that of its second second.
    let expected = [0, 2, 4]
        .map(|offset| format!("rack_power,rack=r1 value={} {}", 19_900 + 200_000 * (offset + 1), start + offset));
    assert_eq!(agent.wait_for_lines_starting("rack_power", 3), expected);
    agent.write(power("n0", 1, start));
    agent.wait_for_log("1 late samples left out so far, such as one of power,hostname=n0");
    assert_eq!(
        agent.counts(Guest, "interval_aggregates@aggregates.received.2s+12s", ["late", "early", "failed"]),
        [1, 1, 0]
    );
}

#[test]
fn without_a_window_late_samples_give_a_warning_that_names_the_keys() {
    let agent = TestAgent::new(merged(rack_sum(&json!({})), &json!({"main": {"interval": "100ms"}}))).started();
    agent.write("power,hostname=a value=1");
    agent.wait_for_lines_starting("rack_power", 1);
    agent.write(power("a", 1, ccrt_system::now_in_seconds() - 5));
    agent.wait_for_log(r#"late samples have counted for the wrong interval so far; to group samples by their timestamps, set "window" and "grace""#);
}

#[test]
fn an_open_window_goes_on_after_a_restart_a_reload_and_an_upload() {
    let module = json!({"path": guest_path("slow"), "config": {"label": "count"}});
    let window = json!({"window": "1s", "grace": "1s"});
    let mut config = merged(rack_sum(&window), &json!({"modules": {"m": module}}));
    let aggregates = config["router"]["interval_aggregates"].as_array_mut().unwrap();
    aggregates.push(merged(json!({"module": "m", "include_received": true}), &window));
    let mut agent = TestAgent::new(config.clone()).started();
    let second = ccrt_system::now_in_seconds() + 25;

    agent.write(power("a", 1, second));
    assert_eq!(agent.stop(), 0);
    agent.start();
    agent.write(power("b", 2, second) + &power("a", 10, second));
    let code = std::fs::read(guest_path("slow")).unwrap();
    agent.client().push("m", &crate::stamp_guest::upload_metadata(&code, json!({"label": "uploaded"})), &code).unwrap();
    agent.wait_for_count(Guest, "m@aggregates.received.1s+1s", "version", 1);
    assert!(agent.configure(&json!({"main": {"interval": "9s"}})).reload());
    agent.write(power("c", 4, second));

    wait_for_second(second);
    assert_eq!(agent.wait_for_lines_starting("rack_power", 1), [format!("rack_power,rack=r1 value=16 {second}")]);
    assert_eq!(agent.wait_for_lines_starting("uploaded", 1), [format!("uploaded value=3i {second}")]);
}

#[test]
fn a_restart_keeps_the_open_windows_for_another_grace_but_not_for_another_condition() {
    let mut agent = TestAgent::new(rack_sum(&json!({"window": "1h", "grace": "2h"}))).started();
    let second = ccrt_system::now_in_seconds() - 3600;
    agent.write(power("a", 1, second) + &power("b", 2, second));
    assert_eq!(agent.stop(), 0);
    let saved = agent.dir.read("var/state/windows.lp");

    agent.configure(&rack_sum(&json!({"window": "1h", "grace": "100ms", "if": "name matches 'power'"}))).start();
    agent.wait_for_log("so the 2 samples of its open windows have no results");
    assert_eq!((agent.stop(), agent.lines_starting("rack_power").len()), (0, 0));

    agent.dir.write("var/state/windows.lp", saved);
    agent.configure(&rack_sum(&json!({"window": "1h", "grace": "100ms"}))).start();
    let expected = format!("rack_power,rack=r1 value=3 {}", second - second % 3600);
    assert_eq!(agent.wait_for_lines_starting("rack_power", 1), [expected]);
}

#[test]
fn a_changed_aggregate_finishes_the_windows_that_have_begun() {
    let window = json!({"window": "1s", "grace": "10s"});
    let mut agent = TestAgent::new(rack_sum(&window)).started();
    let begun = ccrt_system::now_in_seconds();
    agent.write(power("a", 1, begun));
    assert!(agent.configure(&rack_sum(&merged(window, &json!({"name": "rack_new"})))).reload());
    let later = ccrt_system::now_in_seconds() + 1;
    agent.write(power("b", 2, begun) + &power("a", 4, later));

    let expected = [format!("rack_power,rack=r1 value=3 {begun}"), format!("rack_new,rack=r1 value=4 {later}")];
    assert_eq!(agent.wait_for_lines_starting("rack_", 2), expected);
}

#[test]
fn after_a_crash_a_window_that_has_lost_samples_has_no_result() {
    let mut agent = TestAgent::new(rack_sum(&json!({"window": "1s", "grace": "10s"}))).started();
    let begun = ccrt_system::now_in_seconds();
    agent.write(power("a", 1, begun));
    agent.kill();
    agent.start();
    let later = ccrt_system::now_in_seconds() + 1;
    agent.write(power("b", 2, begun) + &power("a", 4, later));
    assert_eq!(agent.wait_for_lines_starting("rack_power", 1), [format!("rack_power,rack=r1 value=4 {later}")]);
}

#[test]
fn a_window_over_a_nodes_own_samples_keeps_its_host_name_and_a_single_round_closes_it() {
    let aggregate = json!({"name": "peak", "if": "name == 'load_one'", "function": "max(values)", "window": "1h"});
    let dir = node_directory();
    dir.write("c.json", config_text(&json!({"router": {"interval_aggregates": [aggregate]}})));
    let output = dir.run(RUN_ONCE).expect_clean();
    assert!(output.lines().last().unwrap().starts_with("peak,hostname=node01 value=1.5 "), "{output}");
}

#[test]
fn bad_windows_are_refused_with_their_place() {
    for (keys, message) in [
        (json!({"grace": "5s"}), r#"interval_aggregates[0].grace: this needs "window""#),
        (json!({"window": "0s"}), "interval_aggregates[0].window: must be at least 1ms"),
        (json!({"window": "1s", "grace": "1000h"}), "expected at most 31 days"),
    ] {
        let dir = node_directory();
        dir.write("c.json", config_text(&json!({"router": rack_sum(&keys)["router"]})));
        dir.run(RUN_ONCE).expect(2, &[message]);
    }
}
