//! Tests the host's side of plans that series share, and of the interface `samples`.
//!
//! A plan is a guest's decision for all messages of a series. The guests here are `sharer` and `raw-samples` in
//! `guests/testing`.

use std::sync::LazyLock;

use ccrt_message::{Batch, SeriesTable};
use ccrt_sandbox::{GuestProcessor, GuestSettings, Module, SlowPathCause};
use serde_json::{Value, json};

use crate::lines::parse;
use crate::support::{TestDirectory, config_node, guest_path, sandbox};

/// The guest `sharer` in the test's own process, with its series table.
struct SharerUnderTest {
    processor: GuestProcessor,
    table: SeriesTable,
}

impl SharerUnderTest {
    fn start(config: Value) -> Self {
        Self::start_with(GuestSettings::new("sharer", config_node(&config)))
    }

    fn start_with(settings: GuestSettings) -> Self {
        static SHARER: LazyLock<Module> =
            LazyLock::new(|| sandbox().load(&std::fs::read(guest_path("sharer")).unwrap()).unwrap());
        Self { processor: GuestProcessor::start(SHARER.clone(), settings).unwrap(), table: SeriesTable::default() }
    }

    /// Processes `input` as one batch, and asserts that the result is `expected`.
    #[track_caller]
    fn expect(&mut self, input: &str, expected: &str) {
        let mut batch = Batch::default();
        for message in parse(input) {
            batch.push_message(&message, &mut self.table);
        }
        self.processor.process(&mut batch, &mut self.table, &mut Vec::new());
        assert_eq!(batch.messages(&self.table).collect::<Vec<_>>(), parse(expected));
    }

    fn retire_idle(&mut self) {
        self.processor.retire(&self.table.retire_idle());
    }

    fn plan_count(&self) -> u64 {
        self.processor.statistics().counters["plans"]
    }

    fn slow_path_cause(&mut self, line: &str) -> Option<SlowPathCause> {
        let id = self.table.intern(parse(line)[0].series());
        self.processor.slow_path_cause(id, &self.table)
    }
}

#[test]
fn series_that_agree_in_the_declared_tags_share_a_plan_and_keep_their_other_labels() {
    let mut sharer = SharerUnderTest::start(json!({"tags": ["rack"]}));
    sharer.expect(
        "racked,hostname=a,rack=1,z=1 value=1 0\nracked,hostname=b,rack=1,meta.unit=W value=2 0\n\
         racked,rack=1 value=3 0\nracked,hostname=a,rack=2 value=4 0",
        "racked,hostname=a,rack=1,row=1,z=1 value=1 0\nracked,hostname=b,rack=1,row=1,meta.unit=W value=2 0\n\
         racked,rack=1,row=1 value=3 0\nracked,hostname=a,rack=2,row=2 value=4 0",
    );
    assert_eq!(sharer.plan_count(), 2);
}

#[test]
fn a_shared_plan_can_set_and_remove_the_host_name() {
    for tags in [json!([]), json!(["hostname"])] {
        SharerUnderTest::start(json!({"tags": tags})).expect(
            "rehosted,hostname=a value=1 0\nrehosted value=2 0\nunhosted,hostname=a value=3 0\nunhosted value=4 0",
            "rehosted,hostname=all value=1 0\nrehosted,hostname=all value=2 0\nunhosted value=3 0\nunhosted value=4 0",
        );
    }
}

#[test]
fn a_plan_that_cannot_be_shared_fails_with_the_remedy() {
    let input = "racked,rack=1 value=1 0\nnumbers,hostname=a value=1 0\n";
    let run = TestDirectory::new().process(&["--module", guest_path("sharer")], input);
    assert_eq!(run.stdout, input);
    for remedy in ["it reads the tag \"rack\"; add that to its dependencies", "or declare the guest stateless"] {
        assert!(run.stderr.contains(remedy), "{}", run.stderr);
    }
}

#[test]
fn a_groups_samples_keep_their_own_series_across_restarts_and_retirements() {
    let mut sharer = SharerUnderTest::start(json!({"stateless": true}));
    let input = "numbers,hostname=a value=1 0\nnumbers,hostname=b,k=v value=2 0";
    let expected = "numbers,hostname=a value=1 0\ndoubled,hostname=a value=2 0\n\
                    numbers,hostname=b,k=v value=2 0\ndoubled,hostname=b,k=v value=4 0";
    sharer.expect(input, expected);
    assert_eq!(sharer.plan_count(), 1);

    // The guest traps, so the new instance is asked again.
    sharer.expect("numbers,hostname=a value=13 0", "numbers,hostname=a value=13 0");
    sharer.expect(input, expected);
    assert_eq!(sharer.plan_count(), 2);

    // The plan lasts as long as any of its series.
    for host in ["c", "d", "e"] {
        sharer.retire_idle();
        sharer.expect(
            &format!("numbers,hostname={host} value=1 0"),
            &format!("numbers,hostname={host} value=1 0\ndoubled,hostname={host} value=2 0"),
        );
    }
    assert_eq!(sharer.plan_count(), 2);

    sharer.retire_idle();
    sharer.retire_idle();
    assert!(sharer.table.is_empty());
    sharer.expect(input, expected);
    assert_eq!(sharer.plan_count(), 3);
}

#[test]
fn a_target_of_another_group_is_refused() {
    let mut sharer = SharerUnderTest::start(json!({"stateless": true}));
    sharer.expect("numbers value=1 0\nforeign value=5 0", "numbers value=1 0\ndoubled value=2 0\nforeign value=5 0");
    assert_eq!(sharer.processor.statistics().failed, 1);
}

#[test]
fn series_beyond_the_guests_cache_give_the_same_results_slowly() {
    let mut settings = GuestSettings::new("sharer", config_node(&json!({})));
    settings.limits.memory = 4 << 20;
    let mut sharer = SharerUnderTest::start_with(settings);
    let lines = |hosts: std::ops::Range<usize>, tag: &str| -> String {
        hosts.map(|host| format!("m,hostname=n{host}{tag} value=1 0\n")).collect()
    };
    for _ in 0..2 {
        sharer.expect(&lines(0..20_000, ""), &lines(0..20_000, ",seen=yes"));
    }
    assert_eq!(sharer.slow_path_cause(&lines(0..1, "")), None);
    assert_eq!(sharer.slow_path_cause(&lines(19_999..20_000, "")), Some(SlowPathCause::CacheIsFull));

    // Retired series make room for new ones.
    sharer.retire_idle();
    sharer.retire_idle();
    for _ in 0..2 {
        sharer.expect(&lines(30_000..30_001, ""), &lines(30_000..30_001, ",seen=yes"));
    }
    assert_eq!(sharer.slow_path_cause(&lines(30_000..30_001, "")), None);
    assert_eq!(sharer.processor.statistics().faults, 0);
}

#[test]
fn test_guest_says_which_series_are_slow_and_why() {
    let dir = TestDirectory::new();
    dir.write(
        "cases/a.in.lp",
        "fast value=1 0\nnoted value=1 0\ntimed value=1 0\nreboot event=\"x\" 0\nunhosted value=1 0",
    );
    let arguments = ["test-guest", guest_path("sharer"), "--cases", "cases", "--update", "--json", "r.json"];
    let report = dir.run(&arguments).expect(0, &[]).stdout;
    for (cause, series) in [
        (SlowPathCause::InputIsNotNumeric, "reboot"),
        (SlowPathCause::ResultIsNotNumeric, "noted"),
        (SlowPathCause::TooManyResultSeries, "timed"),
    ] {
        assert!(report.contains(&format!("slow path: 1 series, because {cause}\n     {series}\n")), "{report}");
    }
    assert!(report.contains("cost of a message, with the host's share: messages "), "{report}");

    let json: Value = serde_json::from_str(&dir.read("r.json")).unwrap();
    let slow_series: Vec<_> = json["slow_path"].as_array().unwrap().iter().map(|entry| &entry["series"]).collect();
    assert_eq!(slow_series, ["noted", "reboot", "timed"]);
    let paths: Vec<_> = json["nanoseconds_by_path"].as_object().unwrap().keys().collect();
    assert_eq!(paths, ["messages", "plan", "slow path"]);

    // This guest implements `Messages`.
    let report = dir.run(&["test-guest", guest_path("first"), "--cases", "cases", "--update"]).expect(0, &[]).stdout;
    assert!(
        report.contains(&format!("slow path: 4 series, because {}", SlowPathCause::NoSamplesInterface)),
        "{report}"
    );
}

#[test]
fn test_guest_finds_a_value_in_a_tag_from_one_line() {
    let dir = TestDirectory::new();
    dir.write("cases/a.in.lp", "valued value=1 0");
    let report = dir.run(&["test-guest", guest_path("sharer"), "--cases", "cases", "--update"]).expect(0, &[]).stdout;
    assert!(report.contains(&format!("because {}\n     valued\n", SlowPathCause::TooManyResultSeries)), "{report}");
}

#[test]
fn test_guest_checks_that_a_guest_is_as_stateless_as_it_declares() {
    for (sums, code, verdict) in [(false, 0, "ok  "), (true, 1, "FAIL")] {
        let dir = TestDirectory::new();
        dir.write("cases/a.in.lp", "numbers,hostname=a value=1 0\nnumbers,hostname=b value=2 0");
        dir.write("cases/a.json", json!({"config": {"stateless": true, "sums": sums}}).to_string());
        let report =
            dir.run(&["test-guest", guest_path("sharer"), "--cases", "cases", "--update"]).expect(code, &[]).stdout;
        assert!(report.contains(&format!("{verdict} check: it is stateless, as it declares\n")), "{report}");
    }
}

#[test]
fn malformed_results_cost_only_their_own_row() {
    for (value, complaint) in [
        (1, "its results end in the middle of a record"),
        (2, "its origins decrease"),
        (3, "it names an input row that doesn't exist"),
        (4, "it must return one message for each record that stands for one"),
        (5, "the guest holds no such series id"),
        (6, "six"),
    ] {
        let input = format!("m value=0i 0\nm value={value}i 0\nm value=7i 0\n");
        let run = TestDirectory::new().process(&["--module", guest_path("raw-samples")], input);
        assert_eq!(run.stdout, format!("m value=0i 0\nm value={value}i 0\nwhole value=7u 0\n"));
        assert!(run.stderr.contains(complaint), "{}", run.stderr);
        // The first four end the instance, which the log says before it names a message.
        assert_eq!(run.stderr.contains("restarting, because on 3 messages it broke"), value <= 4, "{}", run.stderr);
    }
}
