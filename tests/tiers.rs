//! The rules guest's tiers agree with each other, and it uses the cheapest that will do.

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
use crate::support::{repository, sandbox};

fn start(rules: &Value) -> GuestProcessor {
    static RULES: LazyLock<Module> = LazyLock::new(|| {
        sandbox().load(&std::fs::read(repository("guests/builtin/components/rules.wasm")).unwrap()).unwrap()
    });
    let config =
        ConfigNode::parse("rules.json", &json!({"process_messages": rules}).to_string(), &ConfigWarnings::default())
            .unwrap();
    GuestProcessor::start(RULES.clone(), GuestSettings::new("rules", config)).unwrap()
}

/// What goes on, and what aggregators would see of the rest.
fn run(
    processor: &mut GuestProcessor,
    messages: &[Message],
    batch_size: usize,
    max_series: usize,
) -> [Vec<Message>; 2] {
    let mut table = SeriesTable::new(max_series);
    let mut results = [Vec::new(), Vec::new()];
    for messages in messages.chunks(batch_size) {
        let mut batch = Batch::default();
        let mut dropped = Vec::new();
        for message in messages.iter() {
            batch.push_message(message, &mut table);
        }
        processor.process(&mut batch, &mut table, &mut dropped);
        results[0].extend(batch.messages(&table));
        results[1].extend(dropped.into_iter().map(|row| batch.message(row, &table)));
        processor.retire(&table.trim());
    }
    results
}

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
            // The placeholders are capitals that no condition starts a bracket with.
            (forms, inner.clone(), inner)
                .prop_map(|(form, a, b)| form.replace("(B)", &format!("({b})")).replacen("(A)", &format!("({a})"), 1))
        })
}

const KEYED: [&str; 16] = [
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
const OTHERS: [&str; 8] = [
    "drop_messages",
    "drop_by_message_type",
    "drop_messages_if",
    "rename_messages",
    "rename_messages_if",
    "change_unit_prefix",
    "change_unit_prefix",
    "normalize_units",
];

fn rules() -> impl Strategy<Value = Value> {
    let stages = [&KEYED[..], &OTHERS].concat();
    let rule = (
        select(stages),
        condition(),
        select(&["k", "unit", "type-id", "value"][..]),
        select(&["x", "k", "unit"][..]),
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
            match (object.get_mut(*stage), addition) {
                (Some(Value::Array(list)), Value::Array(more)) => list.extend(more),
                (Some(Value::Object(map)), Value::Object(more)) => map.extend(more),
                (_, addition) => drop(object.insert(stage.to_string(), addition)),
            }
        }
        object.extend(in_this_order.then(|| ("stage_order".into(), rules.iter().map(|rule| rule.0).collect())));
        Value::Object(object)
    })
}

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
    vec((series, fields, 1..3).prop_map(|(series, fields, time)| format!("{series} {fields} {time}\n")), 1..60)
        .prop_map(|lines| lines.concat())
}

#[test]
fn plans_and_columns_give_what_evaluating_each_message_gives() {
    let seen = std::cell::RefCell::new([0; 3]);
    let config = Config { cases: 2000, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(config).run(
        &(rules(), lines(), 1..40usize, select(&[2, 1000][..])),
        |(rules, lines, batch_size, max_series)| {
            let messages = parse(&lines);
            let mut tiered = start(&rules);
            let mut plain = start(&rules).with_whole_messages_only();
            prop_assert_eq!(
                run(&mut tiered, &messages, batch_size, max_series),
                run(&mut plain, &messages, usize::MAX, 1000)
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
        let mut processor = start(&rules);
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
    let mut processor = start(&json!({"add_tags_if": levels}));
    let lines = |form: fn(usize) -> String| parse(&(0..80).map(|n| form(n * 7 % 40)).collect::<String>());
    let [kept, _] = run(&mut processor, &lines(|n| format!("a value={n} 0\n")), 16, 1000);
    assert_eq!(kept, lines(|n| format!("a,level={n} value={n} 0\n")));
    assert_eq!(processor.statistics().as_numbers, 80);
}

#[test]
fn a_dropped_message_is_as_it_was_when_it_was_dropped() {
    let rules = json!({"stage_order": ["rename", "drop_by_name", "add_tag"], "rename_messages": {"a": "b"}, "drop_messages": ["b"], "add_tags": {"k": "v"}});
    assert_eq!(run(&mut start(&rules), &parse("a value=1 0"), 1, 10), [vec![], parse("b,meta.oldname=a value=1 0")]);
}
