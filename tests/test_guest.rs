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

/// Runs one case of the test guest `site`, asserts the exit code `code`, and returns the report.
fn run_site_case(settings: &Value, input: &str, expected: &str, code: i32) -> String {
    let dir = TestDirectory::new();
    dir.write("cases/a.json", settings.to_string()).write("cases/a.in.lp", input).write("cases/a.out.lp", expected);
    run_test_guest(&dir, "site", code, &[])
}

#[test]
fn a_case_gives_tables_and_changes_their_rows() {
    let settings = json!({
        "tables": {"racks": {"a": {"rack": "r1"}, "b": {"rack": 2}}},
        "rounds": [{}, {"tables": {"racks": {"a": null, "c": {"rack": "r3"}}}}, {"tables": {"racks": null}}],
        "counters": {"decisions": 7},
    });
    let rounds = |tags: [[&str; 3]; 3]| -> String {
        let line = |round, host, tag| format!("power,hostname={host}{tag} value=1 {}\n", 10 * round);
        (0..9).map(|index| line(index / 3, ["a", "b", "c"][index % 3], tags[index / 3][index % 3])).collect()
    };
    let expected = rounds([[",rack=r1", ",rack=2", ""], ["", ",rack=2", ",rack=r3"], [""; 3]]);
    run_site_case(&settings, &rounds([[""; 3]; 3]), &expected, 0);
}

#[test]
fn a_case_checks_published_tables_and_counters() {
    let settings = |rack| json!({"published": {"racks": {"a": {"hostname": "a", "rack": rack}}}});
    let input = "publish,hostname=a,rack=r1 value=1";
    run_site_case(&settings("r1"), input, "", 0);
    assert!(
        run_site_case(&settings("r2"), input, "", 1)
            .contains(r#"the table racks is {"a":{"hostname":"a","rack":"r1"}}"#)
    );
    let report = run_site_case(&json!({"counters": {"decisions": 1}}), "", "", 1);
    assert!(report.contains("the counter decisions is 0, and the case expects 1"), "{report}");
}

#[test]
fn clock_lines_give_a_processor_its_ticks_and_the_end_flushes_it() {
    let input =
        "# clock 1000\nother value=0i\n# clock skew is no command\n# clock +25s\nother value=1i 5\n# clock +5s\n";
    let expected =
        "other value=0i 1000\ntick value=1i 1010\ntick value=2i 1020\nother value=1i 5\ntick value=3i 1030\n";
    run_site_case(&json!({"config": {"period_ms": 10_000}}), input, expected, 0);

    for (input, message) in
        [("# clock 20\n# clock 10\n", "line 2: the clock can't go back"), ("\n# clock +5\n", "line 2: expected")]
    {
        assert!(run_site_case(&json!({}), input, "", 1).contains(message));
    }
    // The guest's memory grows with each message that it holds, which fails a general check.
    let report = run_site_case(&json!({}), "hold value=1 1", "hold value=1 1", 1);
    assert!(!report.contains("FAIL case") && report.contains("memory"), "{report}");
}

#[test]
fn a_late_sample_is_grouped_as_the_agent_groups_it() {
    let input = "# clock 1001\npower,hostname=a value=1 1000\n# clock 1012\npower,hostname=b value=2 1000\n\
                 # clock 1016\npower,hostname=c value=4 1000\n";
    let racks = json!({"a": {"rack": "r"}, "b": {"rack": "r"}, "c": {"rack": "r"}});
    let settings = json!({"kind": "aggregator", "tables": {"racks": racks}});
    let report = run_site_case(&settings, input, "rack_power,rack=r value=1 1000\nrack_power,rack=r value=6 1010\n", 0);
    assert!(report.contains("2 late samples counted for the wrong interval"), "{report}");

    let settings = crate::support::merged(settings, &json!({"window": "10s", "grace": "5s", "counters": {"late": 1}}));
    run_site_case(&settings, input, "rack_power,rack=r value=3 1000\n", 0);
}
