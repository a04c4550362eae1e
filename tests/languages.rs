//! `runtime guest`, and the five SDKs.

use std::sync::{Mutex, PoisonError};

use ccrt_devkit::{GuestLanguage, KINDS};
use ccrt_message::{Batch, Row, SeriesTable};
use ccrt_sandbox::{GuestLimits, GuestProcessor, GuestSettings};
use serde_json::json;

use crate::lines::parse;
use crate::support::{RUNTIME, Run, Site, node_of, repository, sandbox};

/// Makes and builds the project `guest`, with `source` for its main file if there is one.
fn build(language: GuestLanguage, kind: &str, source: Option<Vec<u8>>) -> Site {
    // All Rust projects have one name, and here one target directory.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = (language == GuestLanguage::Rust).then(|| ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner));
    let site = Site::new();
    site.run(&["guest", "new", "guest", "--lang", language.name(), "--kind", kind])
        .expect(0, &["runtime guest build guest"]);
    source.map(|source| site.write(&format!("guest/{}", language.main_file()), source));
    site.run(&["guest", "build", "guest"]).expect(0, &["Wrote guest/guest.wasm"]);
    site
}

fn templates_pass_their_cases(language: GuestLanguage) {
    for kind in KINDS {
        let site = build(language, kind, None);
        let report = site.run(&["test-guest", "guest/guest.wasm", "--cases", "guest/cases"]).clean();
        assert!(report.starts_with("ok   case: "), "{report}");
        let description = site.run(&["guest", "inspect", "guest/guest.wasm"]).clean();
        assert!(
            description.starts_with(&format!("kind       {kind}\n")) && description.contains("ccrt:guest@1.0.0\n"),
            "{description}"
        );
    }
}

fn agrees_with_the_others_and_lasts(language: GuestLanguage) {
    let source = repository("guests/parity").join(language.name()).join(language.main_file());
    let site = build(language, "processor", Some(std::fs::read(source).unwrap()));
    let cases = repository("guests/parity/cases");
    let report =
        site.run(&["test-guest", "guest/guest.wasm", "--tolerance", "0", "--cases", cases.to_str().unwrap()]).clean();
    assert!(
        ["plan: 4 series", "numbers: 2 series", "messages: 2 series"].iter().all(|line| report.contains(line)),
        "{report}"
    );
    site.write("m.json", r#"{"config": {"site": ""}}"#);
    site.process(&["--module", "guest/guest.wasm", "--module-settings", "m.json"], "")
        .expect(2, &["m.json:1:21: config.site: the site is empty"]);

    let module = sandbox().load(&std::fs::read(site.path("guest/guest.wasm")).unwrap()).unwrap();
    let limits = GuestLimits { call: Some(std::time::Duration::from_secs(60)), ..GuestLimits::default() };
    let mut processor =
        GuestProcessor::start(module, GuestSettings { limits, ..GuestSettings::new("parity", node_of(&json!({}))) })
            .unwrap();
    let lines: String =
        (0..500).map(|n| format!("{},n={n} value=1i 0\n", if n % 50 == 0 { "job" } else { "net_in" })).collect();
    let mut table = SeriesTable::default();
    let mut input = Batch::default();
    let mut batch = Batch::default();
    for message in parse(&lines).iter() {
        input.push_message(message, &mut table);
    }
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
        }
    )*};
}

languages!(rust: Rust, c: C, go: Go, python: Python, js: JavaScript);

#[test]
fn javascript_makes_every_host_call_with_flat_memory() {
    let folder = repository("tests/data/javascript");
    let site = build(GuestLanguage::JavaScript, "collector", Some(std::fs::read(folder.join("guest.js")).unwrap()));
    let cases = folder.join("cases");
    site.run(&["test-guest", "guest/guest.wasm", "--max-memory", "4MiB", "--cases", cases.to_str().unwrap()]).clean();
}

#[test]
fn a_missing_compiler_gets_the_command_that_installs_it() {
    for (language, advice) in [
        ("c", "apt-get install clang-22"),
        ("go", "curl -L"),
        ("python", "apt-get install python3"),
        ("js", "apt-get install nodejs"),
    ] {
        let site = Site::new();
        site.run(&["guest", "new", "g", "--lang", language]).expect(0, &[]);
        Run::of(site.command(&["guest", "build", "g"]).env("PATH", site.path("none")).env_remove("WASI_SDK_PATH"))
            .expect(2, &[advice]);
    }
}

#[test]
fn nothing_is_overwritten_and_a_broken_source_shows_the_compilers_error() {
    let site = Site::new();
    site.write("old/guest.c", "mine").run(&["guest", "new", "old", "--lang", "c"]).expect(2, &["old isn't empty"]);
    site.run(&["guest", "build", "old"]).expect(2, &["`runtime guest new` makes a project"]);
    site.run(&["guest", "new", "g", "--lang", "c"]).expect(0, &[]);
    site.write("g/guest.c", "not C").run(&["guest", "build", "g"]).expect(1, &["guest.c:1:1: error"]);
    site.write("g/ccrt-guest.json", r#"{"version": 2}"#)
        .run(&["guest", "build", "g"])
        .expect(2, &["this runtime reads version 1, not 2"]);
}

#[test]
fn the_tutorials_commands_work() {
    let tutorial = std::fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let blocks = |kind: &str| tutorial.split("```").filter_map(|block| block.strip_prefix(kind)).collect::<String>();
    let path = format!("{}:{}", RUNTIME.rsplit_once('/').unwrap().0, std::env::var("PATH").unwrap());
    let output =
        Run::of(Site::new().command_of("sh", &["-ec", &blocks("sh\n")]).env("PATH", path)).expect(0, &[]).stdout;
    assert!(
        blocks("text\n").lines().count() > 0 && blocks("text\n").lines().all(|line| output.contains(line)),
        "{output}"
    );
}
