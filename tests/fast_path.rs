//! Tests the fast path and the shared plans of the five SDKs, with the guests in `tests/guests/interpreter`.
//!
//! A guest is a running WebAssembly module, and an SDK is the library with which it is written in one language. On the
//! *general* path every message crosses the sandbox with all its text. On the *fast* path the SDK keeps the text of
//! numeric series, and only values and times cross.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use ccrt_devkit::GuestLanguage;
use ccrt_message::{Batch, Message, SeriesTable};
use ccrt_sandbox::{GuestLimits, GuestProcessor, GuestSettings, Module, SlowPathCause, TestEnvironment};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};

use crate::languages::build_project;
use crate::lines::parse;
use crate::support::{config_node, repository_path, sandbox};

/// Builds and compiles the language's interpreter of rules.
fn load_interpreter(language: GuestLanguage) -> Module {
    let source = repository_path("tests/guests/interpreter").join(language.name()).join(language.main_file());
    let dir = build_project(language, "processor", Some(std::fs::read(source).unwrap()));
    sandbox().load(&std::fs::read(dir.path("guest/guest.wasm")).unwrap()).unwrap()
}

/// A running interpreter of rules, with its series table and its log.
struct InterpreterRun {
    processor: GuestProcessor,
    table: SeriesTable,
    environment: Arc<TestEnvironment>,
}

/// What an [`InterpreterRun`] has made of some messages.
#[derive(Debug, Default)]
struct InterpreterOutput {
    kept: Vec<Message>,
    /// The dropped messages, as aggregators would see them.
    dropped: Vec<Message>,
    /// The slow path's cause for each input message, right after its batch.
    slow_path_causes: Vec<Option<SlowPathCause>>,
}

impl InterpreterRun {
    fn start(module: &Module, config: &Value) -> Self {
        Self::start_with_memory(module, config, GuestLimits::default().memory)
    }

    fn start_with_memory(module: &Module, config: &Value, memory: usize) -> Self {
        let environment = Arc::new(TestEnvironment::default());
        let mut settings = GuestSettings::new("interpreter", config_node(config));
        settings.limits = GuestLimits { memory, call: Some(Duration::from_secs(60)), ..settings.limits };
        settings.context.test_environment = Some(environment.clone());
        let processor = GuestProcessor::start(module.clone(), settings).unwrap();
        Self { processor, table: SeriesTable::default(), environment }
    }

    fn on_the_general_path(self) -> Self {
        Self { processor: self.processor.with_whole_messages_only(), ..self }
    }

    fn with_table_of(self, max_series: usize) -> Self {
        Self { table: SeriesTable::new(max_series), ..self }
    }

    /// Processes `messages` in batches, whose sizes repeat `batch_sizes`.
    fn process(&mut self, mut messages: &[Message], batch_sizes: &[usize]) -> InterpreterOutput {
        let mut output = InterpreterOutput::default();
        let mut batch_sizes = batch_sizes.iter().cycle();
        while !messages.is_empty() {
            let size = messages.len().min(*batch_sizes.next().unwrap());
            let mut batch = Batch::default();
            for message in messages.split_off(..size).unwrap() {
                batch.push_message(message, &mut self.table);
            }
            let input_series: Vec<_> = batch.rows().map(|row| row.series).collect();

            let mut dropped = Vec::new();
            self.processor.process(&mut batch, &mut self.table, &mut dropped);
            output.kept.extend(batch.messages(&self.table));
            output.dropped.extend(dropped.into_iter().map(|row| batch.message(row, &self.table)));
            for series in input_series {
                output.slow_path_causes.push(self.processor.slow_path_cause(series, &self.table));
            }
            self.processor.retire(&self.table.trim());
        }
        output
    }

    /// Returns the host's lines about failed messages and series, and forgets them.
    fn take_failures(&self) -> Vec<String> {
        self.environment.take_log().into_iter().filter(|line| line.contains("passing ")).collect()
    }
}

/// Returns each message as text that tells all values apart, even 0.0 from -0.0.
fn exactly(messages: &[Message]) -> Vec<String> {
    let describe = |message: &Message| {
        let meta: Vec<_> = message.series().meta().collect();
        let fields: Vec<_> = message.series().fields().zip(message.values()).collect();
        format!("{} {meta:?} {fields:?} {}", message.series(), message.time)
    };
    messages.iter().map(describe).collect()
}

/// Returns a strategy for one step of a rule, as the interpreters' README describes it.
fn step() -> impl Strategy<Value = String> {
    // The empty text and the one that ends in a backslash are invalid.
    let text = || {
        prop_oneof![
            12 => select(&["x", "b", "kB", "é =", "%", "#"][..]),
            1 => select(&["", "x\\"][..]),
        ]
    };
    let label_key = || select(&["k", "unit", "hostname", "new", "ccrt.dropped", "__proto__"][..]);
    let field_key = || select(&["value", "value", "value", "k"][..]);
    let value = select(
        &[
            "zero",
            "minus-zero",
            "float",
            "int",
            "uint",
            "true",
            "max-uint",
            "min-int",
            "infinity",
            "nan",
            "text",
            "previous",
        ][..],
    );
    let action = prop_oneof![
        3 => text().prop_map(|name| format!("rename,,{name}")),
        6 => (select(&["tag", "meta"][..]), label_key(), text())
            .prop_map(|(set, key, text)| format!("{set},{key},{text}")),
        3 => (select(&["untag", "unmeta"][..]), label_key()).prop_map(|(remove, key)| format!("{remove},{key},")),
        5 => (field_key(), value).prop_map(|(key, value)| format!("set,{key},{value}")),
        1 => field_key().prop_map(|key| format!("unset,{key},")),
        6 => select(&["shift", "copy", "copy", "copy", "drop", "drop", "fail"][..])
            .prop_map(|action| format!("{action},,")),
        7 => (0..16).prop_map(|way| format!("odd-use,,{way}")),
    ];
    (select(&["always", "odd", "large", "a"][..]), action).prop_map(|(when, action)| format!("{when},{action}"))
}

/// Returns a strategy for line protocol in which a few series repeat, with values of every type and of extreme sizes.
fn lines() -> impl Strategy<Value = String> {
    let name_and_labels = vec![
        "a",
        "a,hostname=n1,k=x,meta.unit=kB,type-id=0",
        "a,hostname=n2,k=x,meta.unit=kB,type-id=0",
        "b,hostname=n1,type-id=0,unit=é",
        "c,meta.k=2,meta.unit=MB",
        "b,meta.ccrt.dropped=x",
    ];
    let fields = select(
        &[
            ["value=0", "value=-0.0", "value=2.5"],
            ["value=1", "value=-1e308", "value=5e-324"],
            ["value=1i", "value=9007199254740993i", "value=-9223372036854775808i"],
            ["value=1u", "value=18446744073709551615u", "value=0u"],
            ["value=true", "value=false", "value=true"],
            ["k=2", "k=0", "k=1"],
            ["value=\"x\"", "event=\"y\"", "k=0,value=2000i"],
        ][..],
    );
    let samples = vec((any::<prop::sample::Index>(), 0..3usize, -1..3), 1..80);
    (vec((select(name_and_labels), fields), 1..7), samples).prop_map(|(all_series, samples)| {
        let mut lines = String::new();
        for (series, value, time) in samples {
            let (name_and_labels, fields) = series.get(&all_series);
            lines += &format!("{name_and_labels} {} {time}\n", fields[value]);
        }
        lines
    })
}

/// Asserts that random rules give the same messages and the same failures on both paths.
fn both_paths_give_the_same(module: &Module) {
    // Over all cases, the numbers of inputs with no slow path, with too many kinds of result, dropped, and failed.
    let seen = RefCell::new([0; 4]);
    let config = (vec(step(), 0..6), any::<bool>(), any::<bool>())
        .prop_map(|(steps, owned, shared)| json!({"rule": steps.join(";"), "owned": owned, "shared": shared}));
    let cases = (config, lines(), vec(1..30usize, 1..4), select(&[2, 1000][..]));

    let settings = Config { cases: 600, rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..Config::default() };
    let result = TestRunner::new(settings).run(&cases, |(config, lines, batch_sizes, max_series)| {
        let messages = parse(&lines);
        let mut fast = InterpreterRun::start(module, &config).with_table_of(max_series);
        let mut general = InterpreterRun::start(module, &config).on_the_general_path();
        let found = fast.process(&messages, &batch_sizes);
        let expected = general.process(&messages, &[usize::MAX]);
        prop_assert_eq!(exactly(&found.kept), exactly(&expected.kept));
        prop_assert_eq!(exactly(&found.dropped), exactly(&expected.dropped));
        prop_assert_eq!(fast.take_failures(), general.take_failures());

        let fast = fast.processor.statistics();
        let general = general.processor.statistics();
        prop_assert_eq!((fast.faults, general.faults, general.as_messages), (0, 0, messages.len() as u64));
        prop_assert_eq!((fast.dropped, fast.failed), (general.dropped, general.failed));

        let count_of = |cause| found.slow_path_causes.iter().filter(|&&other| other == cause).count() as u64;
        let counts = [count_of(None), count_of(Some(SlowPathCause::TooManyResultSeries)), fast.dropped, fast.failed];
        for (seen, count) in seen.borrow_mut().iter_mut().zip(counts) {
            *seen += count;
        }
        Ok(())
    });
    result.unwrap();
    let [on_the_fast_path, others @ ..] = seen.into_inner();
    assert!(on_the_fast_path > 8000 && others.iter().all(|&count| count > 300), "{on_the_fast_path}, {others:?}");
}

/// Asserts that rules which rename, tag by value, multiply and remember need no text to cross the sandbox.
fn usual_rules_stay_on_the_fast_path(module: &Module) {
    let lines: String = (0..200).map(|n| format!("a,hostname=n{},meta.unit=B value={} {n}\n", n % 4, n % 3)).collect();
    for rule in ["always,rename,,b", "large,tag,hot,%", "always,copy,,;always,unmeta,unit,", "odd,set,value,int"] {
        let output = InterpreterRun::start(module, &json!({"rule": rule})).process(&parse(&lines), &[50]);
        assert_eq!(output.slow_path_causes, [None; 200], "{rule}");
        assert_ne!(output.kept, parse(&lines), "{rule}");
    }
}

/// Asserts that a new tag value for each message gives the right messages, and leaves the guest's memory flat.
fn a_new_tag_value_for_each_message_is_bounded(module: &Module) {
    let mut run = InterpreterRun::start(module, &json!({"rule": "always,tag,n,#"}));
    let [halfway, finally] = [1..=10_000, 10_001..=20_000].map(|numbers| {
        let input: String = numbers.clone().map(|n| format!("a,k={} value=1 0\n", n % 5)).collect();
        let expected: String = numbers.map(|n| format!("a,k={},n={n} value=1 0\n", n % 5)).collect();
        let output = run.process(&parse(&input), &[200]);
        assert!(output.kept == parse(&expected));
        assert_eq!(output.slow_path_causes.last(), Some(&Some(SlowPathCause::TooManyResultSeries)));
        run.processor.statistics()
    });
    assert!(
        finally.faults == 0 && finally.memory <= halfway.memory + halfway.memory / 20,
        "{halfway:?}, and then {finally:?}"
    );
}

/// Asserts that series with more text than fits in the guest's memory pass correctly, and that retired series make room.
fn a_full_cache_costs_only_time(module: &Module) {
    const TEXT_BYTES: usize = 2000;
    let config = json!({"rule": "always,rename,,b"});
    let memory = 2 * InterpreterRun::start(module, &config).processor.statistics().memory + (16 << 20);
    let series_count = memory / TEXT_BYTES;
    let messages = |name: &str, numbers: std::ops::Range<usize>| {
        parse(&numbers.map(|n| format!("{name},k={n:0TEXT_BYTES$} value=1 0\n")).collect::<String>())
    };

    // The table is so large that it retires nothing by itself.
    let mut run = InterpreterRun::start_with_memory(module, &config, memory).with_table_of(100 * series_count);
    assert!(run.process(&messages("a", 0..series_count), &[50]).kept == messages("b", 0..series_count));
    let last_series = series_count - 10..series_count;
    let output = run.process(&messages("a", last_series.clone()), &[50]);
    assert!(output.kept == messages("b", last_series));
    assert_eq!(output.slow_path_causes, [Some(SlowPathCause::CacheIsFull); 10]);
    assert_eq!(run.process(&messages("a", 0..10), &[50]).slow_path_causes, [None; 10]);

    // The ids of the retired series come back for new ones, which must not get the old text.
    let retired: Vec<_> = messages("a", 0..100).iter().map(|message| run.table.intern(message.series())).collect();
    run.processor.retire(&retired);
    let new_series = series_count..series_count + 10;
    for _ in 0..2 {
        let output = run.process(&messages("a", new_series.clone()), &[50]);
        assert!(output.kept == messages("b", new_series.clone()));
        assert_eq!(output.slow_path_causes, [None; 10]);
    }
    let statistics = run.processor.statistics();
    assert_eq!((statistics.faults, statistics.failed), (0, 0));
}

/// Asserts that series which agree in the declared labels are planned once, and keep their other labels.
fn series_share_plans(module: &Module) {
    let mut input = String::new();
    let mut expected = String::new();
    for n in 0..40 {
        let labels = format!("k={},meta.unit=B,type-id={n}", n % 2);
        for name in ["rewrite", "double", "a"] {
            input += &format!("{name},hostname=n{n},{labels} value={n} 0\n");
        }
        expected += &format!("rewrite,both={}B,{labels} value={n} 0\n", n % 2);
        for (name, value) in [("double", n), ("doubled", 2 * n), ("b", n)] {
            expected += &format!("{name},hostname=n{n},{labels} value={value} 0\n");
        }
    }

    let mut run = InterpreterRun::start(module, &json!({"rule": "a,rename,,b", "shared": true, "stateless": true}));
    assert_eq!(exactly(&run.process(&parse(&input), &[25]).kept), exactly(&parse(&expected)));
    assert_eq!(run.processor.statistics().counters["plans"], 6);

    // The refused handler's id comes back for the next series, whose messages must not go to that handler.
    let mut run = InterpreterRun::start(module, &json!({"rule": "a,rename,,b", "shared": true}));
    assert_eq!(run.process(&parse("double value=1 0\na value=1 0"), &[1]).kept, parse("double value=1 0\nb value=1 0"));
    let failures = run.take_failures();
    assert!(matches!(&failures[..], [only] if only.to_lowercase().contains("stateless")), "{failures:?}");
}

/// Asserts that a plan fails, with the label and the remedy, however it reads an undeclared label.
fn an_undeclared_label_fails_the_plan(module: &Module, language: GuestLanguage) {
    let [tag_remedy, meta_remedy] = match language {
        GuestLanguage::Rust => ["dependencies", "dependencies"],
        GuestLanguage::C => ["ccrt_plan_tags", "ccrt_plan_meta"],
        GuestLanguage::Go => ["PlanTags", "PlanMeta"],
        GuestLanguage::Python => ["plan_tags", "plan_meta"],
        GuestLanguage::JavaScript => ["planTags", "planMeta"],
    };
    let mut ways = vec!["tag", "meta"];
    if matches!(language, GuestLanguage::Python | GuestLanguage::JavaScript) {
        ways.extend(["get", "in", "in-keys", "format"]);
        ways.extend(["all-loop", "all-items", "all-length", "all-spread", "all-copy", "all-json"]);
    }
    if language == GuestLanguage::Python {
        ways.extend(["all-truth", "all-equal", "all-union", "all-deep-copy", "all-text"]);
    }
    if language == GuestLanguage::JavaScript {
        ways.push("own-method");
    }

    for way in ways {
        let mut run = InterpreterRun::start(module, &json!({"rule": "a,rename,,b", "shared": true}));
        let output = run.process(&parse(&format!("read-{way},hostname=n1,k=x value=1 0\na value=1 0")), &[2]);
        assert_eq!((run.processor.statistics().failed, output.kept[1].series().name()), (1, "b"), "{way}");

        let expected = match way {
            "meta" => ["meta entry \"group\"", meta_remedy],
            "own-method" => ["use Object.hasOwn", tag_remedy],
            _ if way.starts_with("all-") => ["every tag", tag_remedy],
            _ => ["tag \"hostname\"", tag_remedy],
        };
        let failures = run.take_failures();
        assert!(matches!(&failures[..], [only] if expected.iter().all(|part| only.contains(part))), "{failures:?}");
    }
}

/// Defines, for each language, a module with one test for each of the assertions above.
macro_rules! languages {
    ($($module:ident: $language:ident),*) => {$(
        mod $module {
            use std::sync::LazyLock;

            use super::{GuestLanguage, Module};

            static INTERPRETER: LazyLock<Module> = LazyLock::new(|| super::load_interpreter(GuestLanguage::$language));

            #[test]
            fn both_paths_give_the_same() {
                super::both_paths_give_the_same(&INTERPRETER);
            }

            #[test]
            fn usual_rules_stay_on_the_fast_path() {
                super::usual_rules_stay_on_the_fast_path(&INTERPRETER);
            }

            #[test]
            fn a_new_tag_value_for_each_message_is_bounded() {
                super::a_new_tag_value_for_each_message_is_bounded(&INTERPRETER);
            }

            #[test]
            fn a_full_cache_costs_only_time() {
                super::a_full_cache_costs_only_time(&INTERPRETER);
            }

            #[test]
            fn series_share_plans() {
                super::series_share_plans(&INTERPRETER);
            }

            #[test]
            fn an_undeclared_label_fails_the_plan() {
                super::an_undeclared_label_fails_the_plan(&INTERPRETER, GuestLanguage::$language);
            }
        }
    )*};
}

languages!(rust: Rust, c: C, go: Go, python: Python, js: JavaScript);
