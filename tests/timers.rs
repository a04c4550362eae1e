//! Tests the ticks and the flush of processors, wherever those run and however they end.
//!
//! The module `m` is the test guest `site`. It holds messages called `hold` back until its flush, and with `period_ms`
//! each tick gives a message `tick` with its number.

use ccrt_api::PartKind::{Guest, Sink};
use serde_json::{Value, json};

use crate::numbered::{assert_numbers, numbers_in};
use crate::stamp_guest::upload_metadata;
use crate::support::{TestDirectory, guest_path, merged};
use crate::test_agent::TestAgent;

/// Returns the three places of a chain, each with `rules`.
fn places_with(rules: &Value) -> [Value; 3] {
    let chain = json!({"process_messages": rules});
    [json!({"receivers": {"in": chain}}), json!({"router": chain}), json!({"sinks": {"out": chain}})]
}

fn agent_with(config: &Value, place: &Value) -> TestAgent {
    TestAgent::new(merged(json!({"modules": {"m": {"path": guest_path("site"), "config": config}}}), place)).started()
}

fn held_numbers(agent: &TestAgent, count: usize) -> Vec<u64> {
    numbers_in(&agent.wait_for_lines_starting("hold", count).join("\n"))
}

#[test]
fn ticks_come_without_messages_and_pass_the_later_stages() {
    for (index, place) in places_with(&json!({"modules": ["m"]})).iter().enumerate() {
        let renaming = json!({"sinks": {"out": {"process_messages": {"rename_messages": {"tick": "tock"}}}}});
        let mut agent = agent_with(&json!({"period_ms": 20}), &merged(renaming, place));
        // A sink's rules come before its modules.
        let name = if index == 2 { "tick" } else { "tock" };
        agent.wait_for_lines_starting(name, 5);
        assert_eq!(agent.stop(), 0);
        let numbers = numbers_in(&agent.dir.read("out.lp"));
        assert_numbers(&numbers, 1..numbers.len() as u64 + 1);
    }
}

#[test]
fn a_stop_flushes_each_stage_into_the_next() {
    let places = places_with(&json!({"modules": ["m"]}));
    let mut agent = agent_with(&json!({}), &places.iter().fold(json!({}), merged));
    agent.write("hold value=0i\nhold value=1i\nother value=9i\n");
    agent.wait_for_count(Sink, "out", "delivered", 1);
    assert_eq!((agent.lines_starting("hold").len(), agent.stop()), (0, 0));
    assert_numbers(&held_numbers(&agent, 2), 0..2);
}

#[test]
fn a_reload_flushes_a_module_that_it_changes_or_removes() {
    let changed = json!({"modules": {"m": {"config": {"login": {"user": "x"}}}}});
    let more_threads = json!({"modules": {"m": {"parallel": true}}});
    let removals = places_with(&Value::Null);
    for (place, removal) in places_with(&json!({"modules": ["m"]})).iter().zip(&removals) {
        let mut agent = agent_with(&json!({}), &merged(json!({"main": {"threads": 2}}), place));
        for (number, change) in [&changed, &more_threads, removal].into_iter().enumerate() {
            agent.write(format!("hold value={number}i\nother value=9i\n"));
            agent.wait_for_lines_starting("other", number + 1);
            assert!(agent.configure(change).reload());
            assert_numbers(&held_numbers(&agent, number + 1), 0..number as u64 + 1);
        }
    }
}

#[test]
fn a_removed_receiver_and_a_removed_sink_are_flushed() {
    let chain = json!({"process_messages": {"modules": ["m"]}});
    let second_sink = merged(json!({"type": "stdout", "output_file": "second.lp"}), &chain);
    let mut agent = agent_with(&json!({}), &json!({"receivers": {"in": chain}, "sinks": {"second": second_sink}}));
    agent.write("hold value=0i");
    assert!(agent.configure(&json!({"receivers": {"in": null}})).reload());
    assert_eq!(held_numbers(&agent, 1), [0]);
    assert!(agent.configure(&json!({"sinks": {"second": null}})).reload());
    crate::servers::process::wait_until("the sink's flush", || agent.dir.read("second.lp").contains("hold"));
}

#[test]
fn an_upload_flushes_the_version_that_it_replaces_before_its_own_results() {
    let agent = agent_with(&json!({}), &json!({"router": {"process_messages": {"modules": ["m"]}}}));
    agent.write("hold value=0i");
    let code = std::fs::read(guest_path("site")).unwrap();
    agent.client().push("m", &upload_metadata(&code, json!({"login": {"user": "x"}})), &code).unwrap();
    agent.write("other value=1i");
    assert_numbers(&numbers_in(&agent.wait_for_lines(2)), 0..2);
    assert_eq!(agent.counts(Guest, "m@router", ["version"]), [1]);
}

#[test]
fn process_flushes_at_the_end_of_its_input() {
    let output =
        TestDirectory::new().process(&["--module", guest_path("site")], "hold value=1i\nother value=0i").expect_clean();
    assert_numbers(&numbers_in(&output), 0..2);
}

#[test]
fn an_automatic_rollback_flushes_the_failing_version() {
    let agent = agent_with(&json!({}), &json!({"router": {"process_messages": {"modules": ["m"]}}}));
    let code = std::fs::read(guest_path("site")).unwrap();
    agent.client().push("m", &upload_metadata(&code, json!({"login": {"user": "x"}})), &code).unwrap();
    agent.write("hold value=0i");
    agent.write("fail value=1i\n".repeat(6));
    assert_numbers(&held_numbers(&agent, 1), 0..1);
    assert!(agent.module().active.is_none());
}

#[test]
fn a_stop_flushes_a_module_whose_backlog_it_has_to_save() {
    let sinks = json!({
        "out": {"process_messages": {"modules": ["m"]}},
        "other": {"type": "stdout", "output_file": "other.lp"},
    });
    let mut agent = agent_with(&json!({}), &json!({"modules": {"m": {"limits": {"call": "2s"}}}, "sinks": sinks}));
    agent.write("hold value=0i");
    for number in 0..160 {
        agent.write(format!("pause value={number}i"));
    }
    assert_eq!(agent.stop(), 0);
    assert!(agent.log().contains("messages wait for the next start"), "{}", agent.log());
    assert_numbers(&held_numbers(&agent, 1), 0..1);

    agent.configure(&json!({"sinks": {"out": {"process_messages": null}}})).start();
    assert_numbers(&numbers_in(&agent.wait_for_lines_starting("pause", 160).join("\n")), 0..160);
}

#[test]
fn a_tick_has_the_time_of_its_multiple_and_its_failure_is_counted() {
    let config = json!({"period_ms": 50, "fails_ticks": true});
    let mut agent = agent_with(&config, &json!({"router": {"process_messages": {"modules": ["m"]}}}));
    agent.wait_for_count(Guest, "m@router", "failed", 2);
    assert_eq!(agent.stop(), 0);
    let ticks = agent.wait_for_lines_starting("tick", 2);
    assert!(ticks.iter().all(|tick| tick.ends_with("00000000") || tick.ends_with("50000000")), "{ticks:?}");
    assert!(agent.log().contains("a tick has failed: as asked") && !agent.log().contains("messages, which"));
}
