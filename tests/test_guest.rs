//! Tests the command `runtime test-guest`.
//!
//! The command runs a guest (a WebAssembly module) on cases, which are files of input with the expected output. It also
//! runs general checks, such as for traps (crashes of the guest) and for growing memory.

use serde_json::{Value, json};

use crate::support::{FinishedRun, TestDirectory, guest_path, repository_path};

/// Runs `runtime test-guest` on the guest `module` with the folder `cases`, asserts that the exit code is `code`, and
/// returns the report.
fn run_test_guest(dir: &TestDirectory, module: &str, code: i32, flags: &[&str]) -> String {
    dir.run(&[&["test-guest", guest_path(module), "--cases", "cases"], flags].concat()).expect(code, &[]).stdout
}

#[test]
fn the_examples_pass_their_cases() {
    for example in repository_path("guests/examples").read_dir().unwrap().map(Result::unwrap) {
        let name = example.file_name().into_string().unwrap();
        let cases = example.path().join("cases");
        let report = TestDirectory::new()
            .run(&["test-guest", guest_path(&name), "--cases", cases.to_str().unwrap()])
            .expect_clean();
        assert!(report.ends_with(" passed, 0 failed\n"), "{report}");
    }
}

#[test]
fn a_wrong_result_fails_with_a_diff_and_reports_until_it_is_updated() {
    let dir = TestDirectory::new();
    dir.write("cases/a.in.lp", "m a=1,b=2 0").write("cases/a.out.lp", "m_a value=1.0000000000001 0\nm_b value=2.1 0");
    let report = run_test_guest(&dir, "first", 1, &["--junit", "r.xml", "--json", "r.json"]);
    assert!(report.contains("FAIL case: a\n") && report.contains("       m_a value=1"), "{report}");
    assert!(report.contains("- m_b value=2.1 0\n     + m_b value=2 0"), "{report}");
    assert!(dir.read("r.xml").contains(r#"tests="5""#) && dir.read("r.xml").contains("<failure"));
    let json: Value = serde_json::from_str(&dir.read("r.json")).unwrap();
    assert_eq!((&json["passed"], &json["series"]), (&json!(false), &json!([{"series": "m", "tier": "messages"}])));

    // A wider tolerance accepts the wrong result, and `--update` replaces it.
    dir.run(&[
        "test-guest",
        guest_path("first"),
        "--input",
        "cases/a.in.lp",
        "--expect",
        "cases/a.out.lp",
        "--tolerance",
        "0.1",
    ])
    .expect_clean();
    run_test_guest(&dir, "first", 0, &["--update"]);
    assert_eq!(dir.read("cases/a.out.lp"), "m_a value=1 0\nm_b value=2 0\n");
}

#[test]
fn the_junit_report_is_xml_whatever_names_and_lines_hold() {
    let dir = TestDirectory::new();
    dir.write("cases/<&\"\x1b.in.lp", "m a=1 0").write("cases/<&\"\x1b.out.lp", "m_a value=\"]]>&\u{ffff}\" 0");
    run_test_guest(&dir, "first", 1, &["--junit", "r.xml"]);

    let script =
        "import xml.etree.ElementTree as t; c = t.parse('r.xml').find('*/testcase'); print(c.get('name'), c[0].text)";
    let read = FinishedRun::of(&mut dir.command_of("python3", &["-c", script])).expect_clean();
    assert!(read.starts_with("<&\" ") && read.contains("value=\"]]>&\""), "{read}");
}

#[test]
fn finding_no_case_is_a_failure() {
    assert!(
        run_test_guest(TestDirectory::new().write("cases/notes.txt", ""), "first", 1, &[]).contains("there is no case")
    );
}

#[test]
fn each_check_catches_its_faulty_guest() {
    for (tags, flags, check) in [
        ("fault=moody,tier=plan", &[][..], "the plan is repeatable"),
        ("fault=batch", &[], "the result doesn't depend on batch size"),
        ("fault=fragile", &[], "awkward messages don't trap"),
        ("fault=drip", &[], "memory doesn't keep growing"),
        ("fault=none", &["--max-time-per-message", "1ns"], "time per message is within its budget"),
        ("fault=none", &["--max-memory", "100KiB"], "memory is within its budget"),
    ] {
        let input = format!("a,{tags} value=1\n").repeat(2);
        let report = run_test_guest(
            TestDirectory::new().write("cases/a.in.lp", input),
            "faulty",
            1,
            &[flags, &["--update"]].concat(),
        );
        assert_eq!(
            report.lines().filter(|line| line.starts_with("FAIL")).collect::<Vec<_>>(),
            [format!("FAIL check: {check}")],
            "{report}"
        );
    }
}

#[test]
fn a_trap_shows_the_log_and_a_backtrace_with_names() {
    let report = run_test_guest(
        TestDirectory::new().write("cases/a.in.lp", "a,fault=panic value=1"),
        "faulty",
        1,
        &["--update"],
    );
    assert!(
        ["FAIL case: a", "the guest gives up", "at faulty::misbehave"].iter().all(|part| report.contains(part)),
        "{report}"
    );
}

#[test]
fn every_capability_can_be_mocked_and_nothing_real_is_reached() {
    let calls = json!([
        ["read", "/a"],
        ["statfs", "/d"],
        ["run", "c"],
        ["get", "http://localhost:1"],
        ["probe", "1"],
        ["readings", "r"],
        ["node", ""]
    ]);
    let case = json!({
        "kind": "collector", "config": calls, "hostname": "h", "topology": {"sockets": 2, "cores": 3, "threads": 2},
        "files": {"/a": "A"}, "statfs": {"/d": {"total_bytes": 9}}, "commands": {"c": {"exit_code": 2, "output": "C"}},
        "http": {"http://localhost:1/": {"body": {"k": 1}}},
        "tcp": {"127.0.0.1:1": true}, "collectors": {"r": "m value=1"},
        "rounds": [{}, {"files": {"/a": null}, "commands": {"c": "D"}}],
    });

    let dir = TestDirectory::new();
    dir.write("cases/a.json", case.to_string());
    dir.write(
        "cases/b.json",
        json!({"kind": "collector", "config": [["read", "/proc/uptime"]], "grants": {"files": ["/**"]}}).to_string(),
    );

    run_test_guest(&dir, "prober", 0, &["--update"]);
    let answers: Vec<_> =
        dir.read("cases/a.out.lp").lines().map(|line| line.split(['"', ',']).nth(1).unwrap().to_owned()).collect();
    assert_eq!(answers[..7], ["A", "true", "2 C", "{\\", "open", "m", "h 12"]);
    assert!(
        answers[7].contains("NotFound") && answers[9] == "0 D" && dir.read("cases/b.out.lp").contains("NotFound"),
        "{answers:?}"
    );
}
