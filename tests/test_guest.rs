//! `runtime test-guest`.

use crate::support::{Site, guest, repository};

#[test]
fn the_examples_pass_their_cases() {
    for example in repository("guests/examples")
        .read_dir()
        .unwrap()
        .map(Result::unwrap)
        .filter(|example| example.path().join("cases").exists())
    {
        let (name, cases) = (example.file_name().into_string().unwrap(), example.path().join("cases"));
        let report = Site::new().run(&["test-guest", guest(&name), "--cases", cases.to_str().unwrap()]).clean();
        assert!(report.ends_with(" passed, 0 failed\n"), "{report}");
    }
}

#[test]
fn a_wrong_result_fails_with_a_diff() {
    let site = Site::new();
    site.write("cases/a.in.lp", "m a=1,b=2 0").write("cases/a.out.lp", "m_a value=1.0000000000001 0\nm_b value=3 0");
    let report = site.run(&["test-guest", guest("first"), "--cases", "cases"]).expect(1, &[]).stdout;
    assert!(
        report.contains("FAIL a\n")
            && report.contains("  m_a value=1")
            && report.contains("- m_b value=3 0\n     + m_b value=2 0"),
        "{report}"
    );
}

#[test]
fn finding_no_case_is_a_failure() {
    let report = Site::new()
        .write("cases/notes.txt", "")
        .run(&["test-guest", guest("first"), "--cases", "cases"])
        .expect(1, &[])
        .stdout;
    assert!(report.contains("there is no case"), "{report}");
}
