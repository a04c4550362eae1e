//! Tests `runtime process` as a filter.
//!
//! The command reads line protocol, passes it through rules and WebAssembly modules, and prints the result. Of the
//! modules used here, `first` splits a message into one for each field, `rate` adds the rates of counters, and `faulty`
//! tags messages with `seen=yes`.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::support::{TestDirectory, guest_path};

#[test]
fn bad_lines_are_named_and_cost_only_themselves() {
    let input = "a value=1 1700000000\r\nb value=\r\nc log=\"open\r\n# note\r\nd,meta.unit=W value=2i 1700000000123";
    let run = TestDirectory::new()
        .process(&[], input)
        .expect(1, &["input.lp: line 2: the value of field", "input.lp: line 3: the quote"]);
    assert_eq!(run.stdout, "a value=1 1700000000000000000\nd,meta.unit=W value=2i 1700000000123000000\n");
}

#[test]
fn wrong_usage_is_exit_code_2() {
    let dir = TestDirectory::new();
    dir.run(&["process", "none.lp"]).expect(2, &["can't read none.lp"]);
    dir.run(&["process", "--rules", "none.json"]).expect(2, &["can't read none.json"]);
    dir.run(&["process", "--meta-prefix", ""]).expect(2, &["is empty"]);
    dir.run(&["proces"]).expect(2, &["process"]);
}

#[test]
fn a_stated_precision_overrides_the_guess() {
    assert_eq!(
        TestDirectory::new().process(&["--precision", "ms"], "a value=1 5").expect_clean(),
        "a value=1 5000000\n"
    );
}

#[test]
fn lines_come_out_as_they_go_in() {
    let dir = TestDirectory::new();
    let mut filter = dir.command(&["process"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    filter.stdin.as_mut().unwrap().write_all(b"a value=1 1700000000\n").unwrap();
    BufReader::new(filter.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "a value=1 1700000000000000000\n");

    // The reader of the output has left, as `head` does, which is no failure.
    filter.stdin.take().unwrap().write_all(b"a value=2\n").unwrap();
    assert!(filter.wait().unwrap().success());
}

#[test]
fn rules_run_first_and_then_the_modules_in_order() {
    let dir = TestDirectory::new();
    dir.write("rules.json", r#"{"rename_messages": {"raw": "io"}}"#).write("none.json", "{}");
    dir.write("rate.json", r#"{"config": {"metrics": ["io_reads"]}}"#);
    let modules = [
        "--module",
        guest_path("first"),
        "--module",
        guest_path("rate"),
        "--module-settings",
        "none.json",
        "--module-settings",
        "rate.json",
    ];

    let input = "raw reads=10i,writes=1i 1700000000\nraw reads=30i,writes=2i 1700000010\n";
    let output = dir.process(&[&["--rules", "rules.json"], &modules[..]].concat(), input).expect_clean();
    let expected = [
        "io_reads value=10i",
        "io_writes value=1i",
        "io_reads value=30i",
        "io_reads_rate value=2",
        "io_writes value=2i",
    ];
    assert_eq!(output.lines().map(|line| line.rsplit_once(' ').unwrap().0).collect::<Vec<_>>(), expected);
}

#[test]
fn two_modules_with_the_same_file_name_both_run() {
    let dir = TestDirectory::new();
    dir.write("a/guest.wasm", std::fs::read(guest_path("first")).unwrap())
        .write("b/guest.wasm", std::fs::read(guest_path("faulty")).unwrap());
    let arguments = ["--rules", "r.json", "--module", "a/guest.wasm", "--module", "b/guest.wasm"];
    let output = dir.write("r.json", r#"{"modules": ["guest"]}"#).process(&arguments, "m a=1,b=2 0").expect_clean();
    assert_eq!(output, "m_a,seen=yes value=1 0\nm_b,seen=yes value=2 0\n");
}

#[test]
fn a_small_table_changes_no_result() {
    let dir = TestDirectory::new();
    dir.write("rules.json", r#"{"add_tags_if": [{"if": "value > 4", "key": "hot", "value": "yes"}]}"#);
    let input: String =
        (0..30_000).map(|n| format!("m{},n={} value={} 1700000000\n", n % 3, n % 5000, n % 10)).collect();

    let arguments = ["--rules", "rules.json", "--module", guest_path("faulty")];
    let with_large_table = dir.process(&arguments, &input).expect_clean();
    assert_eq!(
        (with_large_table.matches("seen=yes").count(), with_large_table.matches("hot=yes").count()),
        (30_000, 15_000)
    );
    assert!(
        with_large_table == dir.process(&[&arguments[..], &["--max-series", "100"]].concat(), &input).expect_clean()
    );
}
