//! Tests that the tiers of the rules guest agree with each other, and that the guest uses the cheapest that will do.
//!
//! The rules guest is the built-in WebAssembly module that applies `process_messages`. A tier is the way in which a
//! series passes it. From cheapest to dearest, the tiers are a plan (one answer for the whole series, which the host
//! then applies alone), columns of numbers, and whole messages (with their tags and all fields).

use std::sync::LazyLock;

use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_message::{Batch, Message, SeriesTable};
use ccrt_sandbox::{GuestProcessor, GuestSettings, Module, Tier};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Map, Value, json};

use crate::lines::parse;
use crate::support::{repository_path, sandbox};

/// Starts the built-in rules guest in the test's own process, with `rules` as its `process_messages`.
fn start_rules_guest(rules: &Value) -> GuestProcessor {
    static RULES: LazyLock<Module> = LazyLock::new(|| {
        sandbox().load(&std::fs::read(repository_path("guests/builtin/components/rules.wasm")).unwrap()).unwrap()
    });
    let config =
        ConfigNode::parse("rules.json", &json!({"process_messages": rules}).to_string(), &ConfigWarnings::default())
            .unwrap();
    GuestProcessor::start(RULES.clone(), GuestSettings::new("rules", config)).unwrap()
}

/// Processes `messages` in batches of `batch_size`, with a table of `max_series` series. Returns the messages that go
/// on, and then the dropped ones as aggregators would see them.
fn process_in_batches(
    processor: &mut GuestProcessor,
    messages: &[Message],
    batch_size: usize,
    max_series: usize,
) -> [Vec<Message>; 2] {
    let mut table = SeriesTable::new(max_series);
    let mut kept_messages = Vec::new();
    let mut dropped_messages = Vec::new();
    for messages in messages.chunks(batch_size) {
        let mut batch = Batch::default();
        let mut dropped = Vec::new();
        for message in messages.iter() {
            batch.push_message(message, &mut table);
        }

        processor.process(&mut batch, &mut table, &mut dropped);
        kept_messages.extend(batch.messages(&table));
        dropped_messages.extend(dropped.into_iter().map(|row| batch.message(row, &table)));
        // Tell the guest which series the table has evicted.
        processor.retire(&table.trim());
    }
    [kept_messages, dropped_messages]
}

/// Returns a strategy for conditions on the series, on the sample or on a threshold, and for combinations of them.
fn condition() -> impl Strategy<Value = String> {
    let on_series = select(
        &[
            "true",
            "name == 'a'",
            "name matches '^[bc]'",
            "tag.k == 'x'",
            "tag.k == nil",
            "type-id < 1",
            "meta.unit == 'kB'",
            "'oldname' in meta",
            "msgtype == 'metric'",
            "msg.HasField('k')",
            "len(tags) > 1",
            "msg.IsMetric()",
            "tag.hostname == 'n1'",
            "tag.typeid == '1'",
        ][..],
    );
    let on_sample = select(
        &[
            "value == 0",
            "value % 2 == 1",
            "value == true",
            "value",
            "time % 2 == 0",
            "value > type-id",
            "field.k == 'x'",
            "event == 'x'",
            "len(fields) == 1",
            "value > tag.k",
            "(field.k ?? 1) >= 1",
            "any([1, 2000], # == value)",
            "9007199254740993 == value",
            "value == 9007199254740992",
            "value * 2 > 3",
        ][..],
    );

    let threshold = (select(&["<", "<=", "==", "!=", ">=", ">"][..]), select(&["0", "1", "2.5", "1500"][..]));
    let threshold = threshold.prop_map(|(operator, limit)| format!("value {operator} {limit}"));

    prop_oneof![3 => on_series.prop_map(String::from), 2 => on_sample.prop_map(String::from), 2 => threshold]
        .prop_recursive(2, 6, 2, |inner| {
            let forms = select(&["(A) && (B)", "(A) || (B)", "!((A) && (B))", "!((A) || (B))", "(A) ? (B) : true"][..]);
            // No condition contains `(A)` or `(B)`, so only the placeholders are replaced.
            (forms, inner.clone(), inner)
                .prop_map(|(form, a, b)| form.replace("(B)", &format!("({b})")).replacen("(A)", &format!("({a})"), 1))
        })
}

/// The stages whose rules have a condition, a key and a value. A stage that is listed several times is chosen more
/// often.
const KEYED_STAGES: [&str; 16] = [
    "add_tags_if",
    "add_tags_if",
    "add_tags_if",
    "add_tags_if",
    "add_meta_if",
    "delete_tags_if",
    "add_meta_if",
    "delete_meta_if",
    "move_tag_to_meta_if",
    "move_meta_to_tag_if",
    "delete_field_if",
    "move_field_to_tag_if",
    "move_field_to_meta_if",
    "add_field_if",
    "move_tag_to_field_if",
    "move_meta_to_field_if",
];

/// The stages whose rules have other forms.
const OTHER_STAGES: [&str; 8] = [
    "drop_messages",
    "drop_by_message_type",
    "drop_messages_if",
    "rename_messages",
    "rename_messages_if",
    "change_unit_prefix",
    "change_unit_prefix",
    "normalize_units",
];

/// Returns a strategy for `process_messages` objects of up to nine rules, with or without a `stage_order`.
fn rules() -> impl Strategy<Value = Value> {
    let stages = [&KEYED_STAGES[..], &OTHER_STAGES].concat();
    let rule = (
        select(stages),
        condition(),
        select(&["k", "unit", "type-id", "value", "hostname"][..]),
        select(&["x", "k", "unit", "hostname"][..]),
        select(&["", "K", "Mi"][..]),
    );

    (vec(rule, 1..10), any::<bool>()).prop_map(|(rules, in_this_order)| {
        let mut object = Map::new();
        for (stage, condition, key, value, prefix) in &rules {
            let addition = match *stage {
                "drop_messages" => json!(["c"]),
                "drop_by_message_type" => json!(["event"]),
                "drop_messages_if" => json!([condition]),
                "rename_messages" => json!({"a": "b", "b": "c"}),
                "rename_messages_if" => json!({condition: "b"}),
                "change_unit_prefix" => json!({condition: prefix}),
                "normalize_units" => json!(true),
                _ => json!([{"if": condition, "key": key, "value": value}]),
            };
            // A stage that is chosen again gets the new rule in addition to its earlier ones.
            match (object.get_mut(*stage), addition) {
                (Some(Value::Array(list)), Value::Array(more)) => list.extend(more),
                (Some(Value::Object(map)), Value::Object(more)) => map.extend(more),
                (_, addition) => {
                    object.insert(stage.to_string(), addition);
                }
            }
        }
        if in_this_order {
            object.insert("stage_order".into(), rules.iter().map(|(stage, ..)| *stage).collect());
        }
        Value::Object(object)
    })
}

/// Returns a strategy for line protocol with a few series, and with values of every type and of extreme sizes.
fn lines() -> impl Strategy<Value = String> {
    let series =
        select(&["a", "a,k=x,meta.unit=kB,type-id=0", "b,unit=bytes,type-id=1", "c,meta.k=2,meta.unit=MB/sec"][..]);
    let fields = select(
        &[
            "value=0",
            "value=1",
            "value=2.5",
            "value=2000",
            "value=-1e308",
            "value=1i",
            "value=2000i",
            "value=-7i",
            "value=9007199254740993i",
            "value=18446744073709551615u",
            "value=true",
            "value=\"x\"",
            "event=\"x\"",
            "k=2",
            "k=\"x\",value=3",
            "k=0,value=2000i",
        ][..],
    );
    let host = select(&["", ",hostname=n1", ",hostname=n2"][..]);
    let line = (series, host, fields, 1..3);
    vec(line.prop_map(|(series, host, fields, time)| format!("{series}{host} {fields} {time}\n")), 1..60)
        .prop_map(|lines| lines.concat())
}

#[test]
fn plans_and_columns_give_what_evaluating_each_message_gives() {
    // The messages that were handled by plans, as numbers and as whole messages, over all cases.
    let seen = std::cell::RefCell::new([0; 3]);
    let config = Config { cases: 2000, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(config).run(
        &(rules(), lines(), 1..40usize, select(&[2, 1000][..])),
        |(rules, lines, batch_size, max_series)| {
            let messages = parse(&lines);
            let mut tiered = start_rules_guest(&rules);
            let mut plain = start_rules_guest(&rules).with_whole_messages_only();
            prop_assert_eq!(
                process_in_batches(&mut tiered, &messages, batch_size, max_series),
                process_in_batches(&mut plain, &messages, usize::MAX, 1000)
            );

            let tiered = tiered.statistics();
            let plain = plain.statistics();
            prop_assert_eq!((tiered.faults, plain.faults, plain.as_messages), (0, 0, messages.len() as u64));
            let counts =
                [tiered.received - tiered.as_numbers - tiered.as_messages, tiered.as_numbers, tiered.as_messages];
            for (seen, count) in seen.borrow_mut().iter_mut().zip(counts) {
                *seen += count;
            }
            Ok(())
        },
    );
    result.unwrap();
    assert!(seen.borrow().iter().all(|&count| count > 5000), "each tier must have had its share: {seen:?}");
}

#[test]
fn each_series_gets_the_cheapest_tier() {
    let tag_if = |condition: &str| json!({"add_tags_if": [{"if": condition, "key": "k", "value": "v"}]});
    let field_if = |condition: &str| json!({"add_field_if": [{"if": condition, "key": "k", "value": "v"}]});
    for (rules, line, tier) in [
        (tag_if("name == 'a'"), "a value=1", Tier::Plan),
        (tag_if("name == 'a'"), "a log=\"x\",value=1", Tier::Plan),
        (tag_if("value > 1 && name == 'b'"), "a value=1", Tier::Plan),
        (tag_if("value > 1"), "a event=\"x\"", Tier::Plan),
        (json!({"change_unit_prefix": {"true": "G"}}), "a,unit=kB limit=1,value=1", Tier::Plan),
        (field_if("name == 'b'"), "a value=1", Tier::Plan),
        (tag_if("value > 1"), "a value=1i", Tier::Numbers),
        (tag_if("time > 1"), "a value=1", Tier::Numbers),
        (tag_if("event contains 'x'"), "a event=\"x\"", Tier::Messages),
        (field_if("true"), "a value=1", Tier::Messages),
    ] {
        let mut processor = start_rules_guest(&rules);
        let mut table = SeriesTable::default();
        let mut batch = Batch::default();
        let message = &parse(line)[0];
        batch.push_message(message, &mut table);
        processor.process(&mut batch, &mut table, &mut Vec::new());
        assert_eq!(processor.tier(table.intern(message.series())), Some(tier), "{rules} on {line}");
    }
}

#[test]
fn many_conditions_on_the_value_still_run_on_columns() {
    let levels: Vec<_> =
        (0..40).map(|level| json!({"if": format!("value >= {level}"), "key": "level", "value": level})).collect();
    let mut processor = start_rules_guest(&json!({"add_tags_if": levels}));
    let lines = |form: fn(usize) -> String| parse(&(0..80).map(|n| form(n * 7 % 40)).collect::<String>());
    // A batch has 16 messages, and the table has room for 1000 series.
    let [kept, _] = process_in_batches(&mut processor, &lines(|n| format!("a value={n} 0\n")), 16, 1000);
    assert_eq!(kept, lines(|n| format!("a,level={n} value={n} 0\n")));
    assert_eq!(processor.statistics().as_numbers, 80);
}

#[test]
fn the_rules_plan_once_for_all_series_that_agree_in_what_they_read() {
    // The condition fails once for each plan, and the guest counts that.
    let rules = |condition: &str| {
        json!({
            "add_tags_if": [{"if": format!("name > 1 || {condition}"), "key": "k", "value": "v"}],
            "delete_tags_if": [{"if": "true", "key": "type-id"}],
        })
    };
    let mut input = String::new();
    let mut expected = String::new();
    for n in 0..24 {
        let labels = format!("hostname=n{},rack={}", n % 4, n % 2);
        input += &format!("a,{labels},type-id={} value={n} 0\n", n / 4);
        expected += &format!("a,{labels} value={n} 0\n");
    }

    for (condition, plans) in
        [("false", 1), ("tag.rack == 'x'", 2), ("tag.hostname == 'x'", 4), ("typeid == 'x'", 6), ("len(tags) == 0", 24)]
    {
        let mut processor = start_rules_guest(&rules(condition));
        let [kept, _] = process_in_batches(&mut processor, &parse(&input), 5, 1000);
        assert_eq!(kept, parse(&expected), "{condition}");
        assert_eq!(processor.statistics().counters["failed_conditions"], plans, "{condition}");
    }
}

#[test]
fn a_long_label_can_be_moved_by_a_shared_plan() {
    let rules = json!({"move_tag_to_meta_if": [{"if": "true", "key": "k", "value": "m"}]});
    let long = "x".repeat(50_000);
    let input = parse(&format!("a,hostname=n1,k={long} value=1 0"));
    let [kept, _] = process_in_batches(&mut start_rules_guest(&rules), &input, 1, 1000);
    assert_eq!(kept, parse(&format!("a,hostname=n1,meta.m={long} value=1 0")));
}

#[test]
fn a_dropped_message_is_as_it_was_when_it_was_dropped() {
    let rules = json!({
        "stage_order": ["rename", "drop_by_name", "add_tag"],
        "rename_messages": {"a": "b"},
        "drop_messages": ["b"],
        "add_tags": {"k": "v"},
    });
    assert_eq!(
        process_in_batches(&mut start_rules_guest(&rules), &parse("a value=1 0"), 1, 10),
        [vec![], parse("b,meta.oldname=a value=1 0")]
    );
}
