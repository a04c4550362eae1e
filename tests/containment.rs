//! Tests that a guest that misbehaves costs at most the message that it misbehaves on.
//!
//! A *guest* is a running WebAssembly module. A *tier* is the call in which it handles a message: `plan` decides once
//! for a whole series, `numbers` gets rows of id, time and value, and `messages` gets all the text. The first argument
//! of `expect` is the exit code.

use serde_json::{Value, json};

use crate::support::{FinishedRun, TestDirectory, guest_path};

/// Runs `runtime process` on `input` with the guest `faulty`, which misbehaves as a message's tag `fault` says.
fn run_faulty(settings: &Value, input: &str) -> FinishedRun {
    TestDirectory::new()
        .write("m.json", settings.to_string())
        .process(&["--module", guest_path("faulty"), "--module-settings", "m.json"], input)
}

/// Causes `fault` in each of `tiers`, between healthy messages of every tier. Asserts that `reason` is logged, and that
/// only the faulty message is passed on unchanged or dropped, as the configuration key `on_error` says.
#[track_caller]
fn check_fault(fault: &str, tiers: &[&str], reason: &str) {
    let healthy =
        |seen: &str| ["plan", "numbers", "messages"].map(|tier| format!("good{seen},tier={tier} value=1 0\n")).concat();
    let before = healthy("");
    let after = healthy(",seen=yes");
    let limits = json!({"call": if ["loop", "sleep"].contains(&fault) { "400ms" } else { "60s" }});

    for tier in tiers {
        let bad = format!("bad,fault={fault},tier={tier} value=2 0\n");
        let input = format!("{before}{bad}{before}");

        let passed = run_faulty(&json!({"limits": limits}), &input)
            .expect(0, &[reason, "of bad,fault=", "failed on 1 of 7 messages"]);
        assert_eq!(passed.stdout, format!("{after}{bad}{after}"), "{fault} in {tier}");

        let dropped = run_faulty(&json!({"limits": limits, "on_error": "drop"}), &input).expect(1, &[reason]);
        assert_eq!(dropped.stdout, format!("{after}{after}"), "{fault} in {tier}");
    }
}

/// The values of the tag `tier`, which chooses the call of the guest that handles a message.
const EVERY_TIER: &[&str] = &["plan", "numbers", "messages"];

#[test]
fn a_trap() {
    check_fault("trap", EVERY_TIER, "it trapped");
    check_fault("panic", &["numbers"], "the guest gives up");
    check_fault("exit", &["numbers"], "it trapped");
}

#[test]
fn a_loop_or_a_sleep() {
    check_fault("loop", EVERY_TIER, "it didn't return within 400ms");
    check_fault("sleep", &["numbers"], "it didn't return within 400ms");
}

#[test]
fn exhausted_memory_or_stack() {
    check_fault("memory", EVERY_TIER, "it needs more than 128 MiB of memory");
    check_fault("stack", EVERY_TIER, "it overflowed its stack");
}

#[test]
fn a_flood() {
    check_fault("flood", EVERY_TIER, "(limits.output)");
    check_fault("series", &["numbers"], "more than 100000 series of its own");
}

#[test]
fn invalid_output() {
    check_fault("id", &["numbers"], "no such series id");
    check_fault("text", EVERY_TIER, "the value of tag");
    check_fault("nan", EVERY_TIER, "isn't finite");
    check_fault("count", EVERY_TIER, "it broke the interface's rules");
    check_fault("failed", EVERY_TIER, ": no ");
}

#[test]
fn a_leak_costs_restarts_but_no_message() {
    let output = run_faulty(
        &json!({
            "limits": {"memory": "16MiB", "call": "60s"},
        }),
        &"a,fault=leak value=1 0\n".repeat(100),
    )
    .expect(0, &["restarting, because it needs more than 16 MiB"])
    .stdout;
    assert_eq!(output, "a,fault=leak,seen=yes value=1 0\n".repeat(100));
}

#[test]
fn many_cheap_traps_cost_the_other_messages_nothing() {
    let run = run_faulty(&json!({"limits": {"call": "60s"}}), &"a,fault=trap value=1 0\nb value=1 0\n".repeat(300))
        .expect(0, &["failed on 300 of 600"]);
    assert_eq!(run.stdout, "a,fault=trap value=1 0\nb,seen=yes value=1 0\n".repeat(300));
}

#[test]
fn a_guest_that_keeps_looping_is_suspended_and_every_message_arrives() {
    let input = "a,fault=loop value=1 0\n".repeat(2000);
    assert_eq!(
        run_faulty(&json!({"limits": {"call": "100ms"}}), &input).expect(0, &["suspended for 1s"]).stdout,
        input
    );
}

#[test]
fn the_log_is_limited_and_printable() {
    let run = run_faulty(&json!({"limits": {"call": "60s"}}), "a,fault=chatter value=1 0\n")
        .expect(0, &["info: module faulty: chatter 0"]);
    assert!(run.stderr.lines().count() < 100 && !run.stderr.contains('\x1b'));
}

#[test]
fn wasi_offers_no_files_or_environment() {
    assert_eq!(run_faulty(&json!({}), "a,fault=snoop value=1 0").expect_clean(), "a,fault=snoop,seen=yes value=1 0\n");
}

#[test]
fn a_guest_that_cannot_start_is_refused() {
    run_faulty(&json!({"config": "refuse"}), "").expect(2, &["m.json:1:11: config: not this configuration"]);
    run_faulty(&json!({"config": "trap"}), "").expect(2, &["module faulty can't start: it trapped"]);
    run_faulty(&json!({"config": "loop"}), "").expect(2, &["module faulty can't start: it didn't return within 5s"]);
    run_faulty(&json!({"limits": {"memory": "64KiB"}}), "").expect(2, &["it needs more than 64 KiB"]);
    run_faulty(&json!({"on_error": "ignore"}), "").expect(2, &["unknown policy \"ignore\"; choose from pass, drop"]);
}
