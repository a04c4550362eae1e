//! Tests the command `runtime guest`, and the SDKs of the five languages.
//!
//! A guest is a running WebAssembly module. An SDK is the library with which a guest is written in one language.

use std::sync::{Mutex, PoisonError};

use ccrt_devkit::{GUEST_KINDS, GuestLanguage};
use ccrt_message::{Batch, Row, SeriesTable};
use ccrt_sandbox::{GuestLimits, GuestProcessor, GuestSettings};
use serde_json::json;

use crate::lines::parse;
use crate::support::{FinishedRun, RUNTIME_BINARY, TestDirectory, config_node, repository_path, sandbox};

/// Creates and builds the project `guest`, and returns the directory that holds it. `source`, if given, replaces the
/// template's main file.
pub(crate) fn build_project(language: GuestLanguage, kind: &str, source: Option<Vec<u8>>) -> TestDirectory {
    // All Rust projects have the same name and share a target directory, so their builds take turns.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = match language {
        GuestLanguage::Rust => Some(ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner)),
        _ => None,
    };

    let dir = TestDirectory::new();
    dir.run(&["guest", "new", "guest", "--lang", language.name(), "--kind", kind])
        .expect(0, &["runtime guest build guest"]);
    if let Some(source) = source {
        dir.write(&format!("guest/{}", language.main_file()), source);
    }
    dir.run(&["guest", "build", "guest"]).expect(0, &["Wrote guest/guest.wasm"]);
    dir
}

/// Asserts that the language's template for each kind of guest builds, and passes the cases that come with it.
fn templates_pass_their_cases(language: GuestLanguage) {
    for kind in GUEST_KINDS {
        let dir = build_project(language, kind, None);
        let report = dir.run(&["test-guest", "guest/guest.wasm", "--cases", "guest/cases"]).expect_clean();
        assert!(report.starts_with("ok   case: "), "{report}");

        let description = dir.run(&["guest", "inspect", "guest/guest.wasm"]).expect_clean();
        assert!(
            description.starts_with(&format!("kind       {kind}\n")) && description.contains("ccrt:guest@1.1.0\n"),
            "{description}"
        );
    }
}

/// Asserts that the language's guest in `guests/parity` passes the cases that all languages share, and that its memory
/// stops growing over a million messages.
fn agrees_with_the_others_and_lasts(language: GuestLanguage) {
    let source = repository_path("guests/parity").join(language.name()).join(language.main_file());
    let dir = build_project(language, "processor", Some(std::fs::read(source).unwrap()));
    let cases = repository_path("guests/parity/cases");
    let report = dir
        .run(&["test-guest", "guest/guest.wasm", "--tolerance", "0", "--cases", cases.to_str().unwrap()])
        .expect_clean();
    assert!(
        ["plan: 4 series", "numbers: 2 series", "messages: 2 series"].iter().all(|line| report.contains(line)),
        "{report}"
    );

    dir.write("m.json", r#"{"config": {"site": ""}}"#);
    dir.process(&["--module", "guest/guest.wasm", "--module-settings", "m.json"], "")
        .expect(2, &["m.json:1:21: config.site: the site is empty"]);

    let module = sandbox().load(&std::fs::read(dir.path("guest/guest.wasm")).unwrap()).unwrap();
    let limits = GuestLimits { call: Some(std::time::Duration::from_secs(60)), ..GuestLimits::default() };
    let mut processor = GuestProcessor::start(
        module,
        GuestSettings { limits, ..GuestSettings::new("parity", config_node(&json!({}))) },
    )
    .unwrap();

    let lines: String =
        (0..500).map(|n| format!("{},n={n} value=1i 0\n", if n % 50 == 0 { "job" } else { "net_in" })).collect();
    let mut table = SeriesTable::default();
    let mut input = Batch::default();
    let mut batch = Batch::default();
    for message in parse(&lines).iter() {
        input.push_message(message, &mut table);
    }

    // Each half has 1000 batches of 500 messages.
    let [halfway, finally] = [0..1000, 1000..2000].map(|times| {
        for time in times {
            batch.clear();
            for row in input.rows() {
                batch.push(Row { time, ..row });
            }
            processor.process(&mut batch, &mut table, &mut Vec::new());
        }
        processor.statistics()
    });
    assert_eq!((finally.received, finally.failed, finally.dropped), (1_000_000, 0, 0));
    assert!(
        finally.faults == 0 && finally.memory <= halfway.memory + halfway.memory / 20,
        "{halfway:?}, and then {finally:?}"
    );
}

/// Builds the language's processor in a folder of the repository, and asserts that it passes that folder's cases.
fn build_and_test(language: GuestLanguage, folder: &str) {
    let folder = repository_path(folder);
    let source = std::fs::read(folder.join(language.name()).join(language.main_file())).unwrap();
    let dir = build_project(language, "processor", Some(source));
    let cases = folder.join("cases");
    let report = dir.run(&["test-guest", "guest/guest.wasm", "--cases", cases.to_str().unwrap()]).expect(0, &[]).stdout;
    assert!(report.starts_with("ok   case: ") && report.ends_with(" passed, 0 failed\n"), "{report}");
}

/// Defines, for each language, a module with the tests that all languages must pass.
macro_rules! languages {
    ($($module:ident: $language:ident),*) => {$(
        mod $module {
            #[test]
            fn templates_pass_their_cases() {
                super::templates_pass_their_cases(super::GuestLanguage::$language);
            }

            #[test]
            fn agrees_with_the_others_and_lasts() {
                super::agrees_with_the_others_and_lasts(super::GuestLanguage::$language);
            }

            #[test]
            fn has_tables_and_time() {
                super::build_and_test(super::GuestLanguage::$language, "tests/guests/tables_and_time");
            }
        }
    )*};
}

languages!(rust: Rust, c: C, go: Go, python: Python, js: JavaScript);

#[test]
fn the_examples_in_other_languages_pass_the_cases_of_those_in_rust() {
    for language in [GuestLanguage::Go, GuestLanguage::JavaScript, GuestLanguage::Python] {
        for example in ["idle-gpu", "job-energy", "lookup"] {
            build_and_test(language, &format!("guests/examples/{example}"));
        }
    }
}

#[test]
fn a_released_class_keeps_its_own_flush_and_period() {
    let python = "import ccrt

class Guest(ccrt.Processor):
    period = 'hourly'

    def flush(self, results):
        results.metric('flushed', 1.0)

    tick = flush
";
    let javascript = "export default class {
        periodMs = 'hourly';
        message(message) { return message; }
        flush(results) { results.metric('flushed', 1); }
        tick(results) { this.flush(results); }
    }";
    for (language, source) in [(GuestLanguage::Python, python), (GuestLanguage::JavaScript, javascript)] {
        let dir = build_project(language, "processor", Some(source.into()));
        let run = dir.process(&["--module", "guest/guest.wasm"], "m value=1 0\n");
        assert_eq!(run.expect(0, &["gets no ticks without the base class"]).stdout, "m value=1 0\n");
    }
}

#[test]
fn javascript_makes_every_host_call_with_flat_memory() {
    let folder = repository_path("tests/data/javascript");
    let dir =
        build_project(GuestLanguage::JavaScript, "collector", Some(std::fs::read(folder.join("guest.js")).unwrap()));
    let cases = folder.join("cases");
    dir.run(&["test-guest", "guest/guest.wasm", "--max-memory", "4MiB", "--cases", cases.to_str().unwrap()])
        .expect_clean();
}

#[test]
fn python_frees_the_bytes_that_it_passes_to_the_host() {
    let source = "import ccrt

class Guest(ccrt.Processor):
    def message(self, message):
        ccrt.host.state.set('key', bytes(100_000))
        message.fields['value'] = len(ccrt.host.state.get('key'))
        return message
";
    let dir = build_project(GuestLanguage::Python, "processor", Some(source.into()));
    let module = sandbox().load(&std::fs::read(dir.path("guest/guest.wasm")).unwrap()).unwrap();
    let limits = GuestLimits { call: Some(std::time::Duration::from_secs(60)), ..GuestLimits::default() };
    let settings = GuestSettings { limits, ..GuestSettings::new("bytes", config_node(&json!({}))) };
    let mut processor = GuestProcessor::start(module, settings).unwrap();
    let memory_at_start = processor.statistics().memory;

    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    for message in parse(&"a value=1 0\n".repeat(300)) {
        batch.push_message(&message, &mut table);
    }
    processor.process(&mut batch, &mut table, &mut Vec::new());

    // The guest has passed 30 MB.
    assert!(batch.messages(&table).eq(parse(&"a value=100000i 0\n".repeat(300))));
    let statistics = processor.statistics();
    assert!(statistics.faults == 0 && statistics.memory < memory_at_start + 3_000_000, "{statistics:?}");
}

#[test]
fn a_missing_compiler_gets_the_command_that_installs_it() {
    for (language, advice) in [
        ("c", "apt-get install clang-22"),
        ("go", "curl -L"),
        ("python", "apt-get install python3"),
        ("js", "apt-get install nodejs"),
    ] {
        let dir = TestDirectory::new();
        dir.run(&["guest", "new", "g", "--lang", language]).expect(0, &[]);
        FinishedRun::of(
            dir.command(&["guest", "build", "g"]).env("PATH", dir.path("none")).env_remove("WASI_SDK_PATH"),
        )
        .expect(2, &[advice]);
    }
}

#[test]
fn nothing_is_overwritten_and_a_broken_source_shows_the_compilers_error() {
    let dir = TestDirectory::new();
    dir.write("old/guest.c", "mine").run(&["guest", "new", "old", "--lang", "c"]).expect(2, &["old isn't empty"]);
    dir.run(&["guest", "build", "old"]).expect(2, &["`runtime guest new` makes a project"]);
    dir.run(&["guest", "new", "g", "--lang", "c"]).expect(0, &[]);
    dir.write("g/guest.c", "not C").run(&["guest", "build", "g"]).expect(1, &["guest.c:1:1: error"]);
    dir.write("g/ccrt-guest.json", r#"{"version": 2}"#)
        .run(&["guest", "build", "g"])
        .expect(2, &["this runtime reads version 1, not 2"]);
}

#[test]
fn the_tutorials_commands_work() {
    let tutorial = std::fs::read_to_string(repository_path("docs/tutorial.md")).unwrap();
    let blocks = |kind: &str| tutorial.split("```").filter_map(|block| block.strip_prefix(kind)).collect::<String>();
    let path = format!("{}:{}", RUNTIME_BINARY.rsplit_once('/').unwrap().0, std::env::var("PATH").unwrap());
    let output = FinishedRun::of(TestDirectory::new().command_of("sh", &["-ec", &blocks("sh\n")]).env("PATH", path))
        .expect(0, &[])
        .stdout;
    assert!(
        blocks("text\n").lines().count() > 0 && blocks("text\n").lines().all(|line| output.contains(line)),
        "{output}"
    );
}
