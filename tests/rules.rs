//! Tests the rule language through `runtime process`.

use serde_json::{Value, json};

use crate::lines::same_messages;
use crate::support::{FinishedRun, TestDirectory, repository_path};

/// Runs `runtime process` with `rules` on the lines in `input`.
fn apply_rules(rules: &Value, input: &str) -> FinishedRun {
    TestDirectory::new().write("rules.json", rules.to_string()).process(&["--rules", "rules.json"], input)
}

/// Asserts that `rules` turn the lines in `input` into those in `expected`. Neither has timestamps.
#[track_caller]
fn check_rules(rules: &Value, input: &str, expected: &str) {
    let timed = |lines: &str| lines.lines().map(|line| format!("{line} 1700000000\n")).collect::<String>();
    let run = apply_rules(rules, &timed(input)).expect(0, &[]);
    assert!(same_messages(&run.stdout, &timed(expected)), "{run:#?}");
}

#[test]
fn every_recorded_case() {
    let cases = std::fs::read_to_string(repository_path("tests/data/rule-cases.jsonl")).unwrap();
    let lines = |list: &Value| {
        list.as_array()
            .map(|lines| lines.iter().map(|line| format!("{}\n", line.as_str().unwrap())).collect::<String>())
    };

    for case in cases.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let run = apply_rules(&case["rules"], &lines(&case["input"]).unwrap());
        // A case without expected lines has rules that must be refused.
        let holds = match lines(&case["expect"]) {
            Some(expected) => run.code == Some(0) && same_messages(&run.stdout, &expected),
            None => run.code == Some(2) && run.stdout.is_empty(),
        };
        assert!(holds, "{}: {run:#?}", case["id"]);
    }
    assert_eq!(cases.lines().count(), 95);
}

#[test]
fn a_rule_that_does_not_compile_names_the_file_the_key_and_the_place() {
    let dir = TestDirectory::new();
    dir.write(
        "rules.json",
        "{\n  \"add_tags_if\": [\n    {\"if\": \"name == \\\"a\\\" && && x\", \"key\": \"k\", \"value\": \"v\"}]}",
    );
    dir.process(&["--rules", "rules.json"], "")
        .expect(2, &["rules.json:3:30: add_tags_if[0].if: expected a value, found `&&`"]);

    for (rules, complaint) in [
        (
            json!({"rename_messages_if": {"nmae == 'a'": "b"}}),
            "1:25: rename_messages_if[\"nmae == 'a'\"]: unknown name nmae",
        ),
        (json!({"drop_messages_if": ["(".repeat(50_000)]}), "nested more than 100 deep"),
        (json!({"drop_messages": "a"}), "drop_messages: expected a list, found \"a\""),
        (json!({"add_tags_if": [{"if": "true", "key": "k"}]}), "the key \"value\" is missing"),
        (json!({"add_tags_if": [{"if": "true", "key": "k", "value": ""}]}), "add_tags_if[0].value: this text is empty"),
        (json!({"stage_order": ["add_tags"]}), "unknown stage \"add_tags\"; did you mean"),
        (json!({"add_base_env": {"name": 1}}), "this name is a part of the message already"),
        (json!({"modules": ["smooth"]}), "unknown module \"smooth\""),
        (json!("drop"), "expected an object"),
    ] {
        apply_rules(&rules, "").expect(2, &[complaint]);
    }
}

#[test]
fn a_stage_may_run_twice_and_a_list_runs_in_order() {
    check_rules(
        &json!({"rename_messages": {"a": "b", "b": "c"}, "stage_order": ["rename", "rename_messages"]}),
        "a value=1",
        "c,meta.oldname=b value=1",
    );
    check_rules(
        &json!([{"add_meta": {"source": "web"}}, {"drop_messages_if": ["meta.source == 'web' && value > 1"]}]),
        "a value=1\na value=2",
        "a,meta.source=web value=1",
    );
}

#[test]
fn a_condition_sees_the_value_as_earlier_rules_scaled_it() {
    let rules = json!({
        "stage_order": ["change_unit_prefix", "drop_if"],
        "change_unit_prefix": {"true": "M"},
        "drop_messages_if": ["value > 2"],
    });
    check_rules(&rules, "a,unit=kB value=2000\na,unit=kB value=2001", "a,unit=MB value=2");
}

#[test]
fn a_move_that_would_spoil_the_message_has_no_effect() {
    let rules =
        json!({"move_field_to_tag_if": [{"if": "true", "key": "note", "value": "n"}], "add_tags": {"site": "s"}});
    check_rules(&rules, "a note=1\na note=\"\",value=1", "a,site=s note=1\na,site=s note=\"\",value=1");
}

#[test]
fn topology_comes_from_the_tree() {
    let dir = TestDirectory::new();
    for (cpu, socket) in [(0, "0"), (1, "1"), (8, "1")] {
        dir.write(&format!("sys/devices/system/cpu/cpu{cpu}/topology/physical_package_id"), socket);
    }
    dir.write("rules.json", r#"{"drop_messages_if": ["tag_type-id not in getCpuListOfType('socket', '1')"]}"#);
    let input: String = (0..10).map(|cpu| format!("c,type-id={cpu} value=1 0\n")).collect();
    assert_eq!(
        dir.process(&["--rules", "rules.json", "--root", "."], input).expect_clean(),
        "c,type-id=1 value=1 0\nc,type-id=8 value=1 0\n"
    );
}
