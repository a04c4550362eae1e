//! Tests tables: the rules `lookup` and `job_tags`, and guests (WebAssembly modules) that read and publish tables.
//!
//! The module `m` is the test guest `site`, which looks hosts up in the table `racks` and counts its `decisions`.

use ccrt_api::PartKind::{Guest, Table};
use ccrt_api::UploadMetadata;
use serde_json::{Value, json};

use crate::lines::without_times;
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::servers::process::wait_until;
use crate::stamp_guest::upload_metadata;
use crate::support::{TestDirectory, guest_path, merged};
use crate::test_agent::TestAgent;

const RACKS: &str = "hostname,rack,row\na,r1,1\nb,r2,\n";

fn racks_table() -> Value {
    json!({"racks": {"file": "racks.csv", "key": "hostname"}})
}

fn lookup_rules() -> Value {
    json!({"lookup": [{"table": "racks", "by": "hostname", "tags": ["rack"]}]})
}

fn reading_module() -> Value {
    json!({"path": guest_path("site"), "grants": {"tables": ["racks"]}})
}

/// Starts an agent with the table `racks` from the file `racks.csv`.
fn agent_with_racks(changes: &Value) -> TestAgent {
    let agent = TestAgent::new(merged(json!({"tables": racks_table()}), changes));
    agent.dir.write("racks.csv", RACKS);
    agent.started()
}

/// Replaces `racks.csv`, and waits until the agent has the new rows.
fn change_racks(agent: &TestAgent, content: &str) {
    let [changes] = agent.counts(Table, "racks", ["changes"]);
    agent.dir.write("racks.csv", content);
    agent.wait_for_count(Table, "racks", "changes", changes + 1);
}

/// Sends one sample of `power` for the hosts a, b and c, and returns the tag `rack` that each comes out with.
fn racks_of_hosts(agent: &TestAgent) -> Vec<String> {
    let count = agent.lines_starting("power").len();
    agent.write("power,hostname=a value=1\npower,hostname=b value=2\npower,hostname=c value=4\n");
    let lines = agent.wait_for_lines_starting("power", count + 3);
    let rack =
        |line: &String| line.split([',', ' ']).find_map(|tag| tag.strip_prefix("rack=")).unwrap_or("-").to_owned();
    lines[count..].iter().map(rack).collect()
}

/// Runs `runtime process` with the table `racks` and `rules`, and returns the lines without their times.
fn process_with_racks(table: &str, rules: &Value, input: &str) -> Vec<String> {
    let dir = TestDirectory::new();
    dir.write("racks.csv", table).write("t.json", racks_table().to_string()).write("r.json", rules.to_string());
    let output = dir.process(&["--tables", "t.json", "--rules", "r.json"], input).expect(0, &[]).stdout;
    without_times(&output).into_iter().map(String::from).collect()
}

#[test]
fn a_lookup_sets_the_tags_that_its_row_has_and_later_rules_see_them() {
    let rules = json!({
        "lookup": [
            {"table": "racks", "by": "hostname", "tags": {"rack": "rack", "aisle": "row"}},
            {"table": "racks", "by": "peer", "tags": {"peer_rack": "rack"}, "if": "value > 5"},
        ],
        "drop_messages_if": ["name == 'fan' && tag.rack == 'r2'"],
    });
    let input = "m,hostname=a,rack=old value=1\nm,hostname=b value=1\nm,hostname=c,rack=own value=1\nm value=1\n\
                 fan,hostname=b value=1\nlink,peer=b value=5\nlink,peer=b value=6\nboot,hostname=b event=\"x\"\n";
    let expected = [
        "m,aisle=1,hostname=a,rack=r1 value=1",
        "m,hostname=b,rack=r2 value=1",
        "m,hostname=c,rack=own value=1",
        "m value=1",
        "link,peer=b value=5",
        "link,peer=b,peer_rack=r2 value=6",
        "boot,hostname=b,rack=r2 event=\"x\"",
    ];
    assert_eq!(process_with_racks(RACKS, &rules, input), expected);
}

#[test]
fn a_cell_is_text_and_one_that_no_tag_can_hold_is_left_out() {
    let table = "\u{feff}Hall 2;\r\n\r\nhostname;rack\r\na;\"r 1,x=y\"\r\nb;\"two\nlines\"\r\n";
    let lines = process_with_racks(table, &lookup_rules(), "m,hostname=a value=1\nm,hostname=b value=1\n");
    assert_eq!(lines, [r"m,hostname=a,rack=r\ 1\,x\=y value=1", "m,hostname=b value=1"]);
}

#[test]
fn lookups_follow_the_file_and_keep_the_last_good_table() {
    let many_conditions: Vec<_> = (1..6).map(|limit| format!("value == {limit}00")).collect();
    let after_conditions = json!([{"drop_messages_if": many_conditions}, lookup_rules()]);
    for (rules, threads) in [(lookup_rules(), 1), (lookup_rules(), 2), (after_conditions, 1)] {
        let agent = agent_with_racks(&json!({"main": {"threads": threads}, "router": {"process_messages": rules}}));
        assert_eq!(racks_of_hosts(&agent), ["r1", "r2", "-"]);
        change_racks(&agent, "hostname,rack\nb,r3\nc,r4\n");
        assert_eq!(racks_of_hosts(&agent), ["-", "r3", "r4"]);

        agent.dir.write("racks.csv", "hostname,rack\na,\"r5\n");
        agent.wait_for_log("table racks: keeping the last good table");
        assert!(agent.failure_of(Table, "racks").unwrap().contains("racks.csv"));
        assert_eq!(racks_of_hosts(&agent), ["-", "r3", "r4"]);

        change_racks(&agent, RACKS);
        assert_eq!(
            (racks_of_hosts(&agent), agent.failure_of(Table, "racks")),
            (vec!["r1".into(), "r2".into(), "-".into()], None)
        );
    }
}

#[test]
fn only_the_series_whose_rows_have_changed_are_planned_again() {
    let config = json!({"modules": {"m": reading_module()}, "router": {"process_messages": {"modules": ["m"]}}});
    let agent = agent_with_racks(&config);
    for (table, racks, decisions) in [
        (None, ["r1", "r2", "-"], 3),
        (Some("hostname,rack,row\na,r1,1\nb,r9,\n"), ["r1", "r9", "-"], 4),
        (Some("hostname,rack,row\na,r1,1\nb,r9,\nother,r1,1\n"), ["r1", "r9", "-"], 4),
        (Some("hostname,row,rack\nb,,r9\nc,1,r3\n"), ["-", "r9", "r3"], 6),
    ] {
        if let Some(table) = table {
            change_racks(&agent, table);
        }
        assert_eq!(racks_of_hosts(&agent), racks);
        assert_eq!(agent.counts(Guest, "m@router", ["counter_decisions"]), [decisions]);
    }
}

#[test]
fn a_reload_gives_rules_and_modules_a_table_from_another_file() {
    for rules in [lookup_rules(), json!({"modules": ["m"]})] {
        let mut agent =
            agent_with_racks(&json!({"modules": {"m": reading_module()}, "router": {"process_messages": rules}}));
        assert_eq!(racks_of_hosts(&agent), ["r1", "r2", "-"]);
        agent.dir.write("other.json", r#"[{"hostname": "c", "rack": 7}]"#);
        assert!(!agent.configure(&json!({"tables": {"racks": {"file": "missing.json"}}})).reload());
        assert!(agent.configure(&json!({"tables": {"racks": {"file": "other.json"}}})).reload());
        assert_eq!(racks_of_hosts(&agent), ["-", "-", "7"]);
    }
}

#[test]
fn rules_read_the_table_that_a_guest_publishes() {
    let mut agent = TestAgent::new(json!({
        "modules": {"m": {"path": guest_path("site"), "grants": {"publish": ["racks"], "tables": ["racks"]}}},
        "receivers": {"in": {"process_messages": {"modules": ["m"]}}},
        "router": {"process_messages": {"lookup": {"table": "racks", "by": "hostname", "tags": {"rack": "room"}}}},
    }))
    .started();
    assert_eq!(racks_of_hosts(&agent), ["-", "-", "-"]);
    agent.write("publish,hostname=b,room=cold value=1");
    assert_eq!(racks_of_hosts(&agent), ["-", "cold", "-"]);
    assert!(agent.configure(&json!({"router": {"process_messages": {"drop_messages": ["x"]}}})).reload());
    assert_eq!(racks_of_hosts(&agent), ["-", "cold", "-"]);
}

#[test]
fn a_version_that_is_refused_or_a_shadow_publishes_nothing() {
    let grants = json!({"publish": ["racks"], "tables": ["racks"]});
    let mut agent = TestAgent::new(json!({
        "modules": {"m": {"path": guest_path("site"), "grants": grants, "config": {"first_rack": "good"}}},
        "router": {"process_messages": {"modules": ["m"]}},
    }))
    .started();
    let refused = json!({"first_rack": "bad", "refuses": true});
    let code = std::fs::read(guest_path("site")).unwrap();
    agent.client().push("m", &upload_metadata(&code, refused.clone()), &code).unwrap_err();
    let shadow = UploadMetadata { shadow: true, ..upload_metadata(&code, json!({"first_rack": "bad"})) };
    agent.client().push("m", &shadow, &code).unwrap();
    assert!(!agent.configure(&json!({"modules": {"m": {"config": refused}}})).reload());
    assert_eq!(racks_of_hosts(&agent), ["good", "-", "-"]);

    assert!(agent.configure(&json!({"modules": {"m": {"config": {"first_rack": "new", "refuses": false}}}})).reload());
    wait_until("the new table", || racks_of_hosts(&agent) == ["new", "-", "-"]);
}

#[test]
fn a_column_that_goes_away_is_logged() {
    let agent = agent_with_racks(&json!({"router": {"process_messages": lookup_rules()}}));
    change_racks(&agent, &RACKS.replace("rack", "Rack"));
    agent.wait_for_log(r#"table racks: it no longer has the column "rack""#);
}

#[test]
fn a_window_whose_saved_samples_need_an_unpublished_table_has_no_result() {
    let grants = json!({"publish": ["racks"], "tables": ["racks"]});
    let aggregate = json!({"module": "m", "include_received": true, "window": "1s", "grace": "1s"});
    let mut agent = TestAgent::new(json!({
        "modules": {"m": {"path": guest_path("site"), "grants": grants, "config": {"first_rack": "r1"}}},
        "router": {"interval_aggregates": [aggregate]},
    }))
    .started();
    agent.write(format!("power,hostname=a value=1 {}", ccrt_system::now_in_seconds() + 4));
    assert_eq!(agent.stop(), 0);
    agent.configure(&json!({"modules": {"m": {"config": null}}})).start();
    agent.wait_for_log("no results: with its tables as they are now, the guest doesn't select all saved samples");
}

#[test]
fn a_guest_without_the_grant_reads_and_publishes_nothing() {
    let config =
        json!({"modules": {"m": {"path": guest_path("site")}}, "router": {"process_messages": {"modules": ["m"]}}});
    let agent = agent_with_racks(&config);
    agent.write("publish,hostname=c,rack=forged value=1");
    assert_eq!(racks_of_hosts(&agent), ["-", "-", "-"]);
    assert_eq!((agent.counts(Guest, "m@router", ["denied"]), agent.counts(Table, "racks", ["changes"])), ([4], [0]));
    assert!(
        agent.log().contains(r#"grants.tables lacks "racks""#)
            && agent.log().contains(r#"grants.publish lacks "racks""#)
    );
}

#[test]
fn an_aggregator_selects_a_series_again_when_its_row_changes() {
    let router = json!({"interval_aggregates": [{"module": "m", "include_received": true}]});
    let agent =
        agent_with_racks(&json!({"main": {"interval": "100ms"}, "modules": {"m": reading_module()}, "router": router}));
    racks_of_hosts(&agent);
    agent.wait_for_lines_starting("rack_power", 2);
    change_racks(&agent, "hostname,rack,row\na,r1,1\nb,r1,\nc,r1,\n");
    racks_of_hosts(&agent);
    let sums = agent.wait_for_lines_starting("rack_power", 3).join("\n").replace("rack_power,hostname=node01,", "");
    assert_eq!(without_times(&sums), ["rack=r1 value=1", "rack=r2 value=2", "rack=r1 value=7"]);
    assert_eq!(agent.counts(Guest, "m@aggregates.received", ["counter_decisions"]), [5]);
}

#[test]
fn faults_in_the_configuration_are_named_with_their_place() {
    let lookup = |rule: Value| json!({"router": {"process_messages": {"lookup": [merged(lookup_rules()["lookup"][0].clone(), &rule)]}}});
    let module = |grants: Value| json!({"modules": {"m": {"path": guest_path("site"), "grants": grants}}});
    for (changes, code, message) in [
        (lookup(json!({"table": "rack"})), 2, r#"lookup[0].table: unknown table "rack"; did you mean "racks"?"#),
        (lookup(json!({"by": null})), 2, r#"the key "by" is missing"#),
        (lookup(json!({"tags": ["rak"]})), 0, r#"the table racks has no such column; did you mean "rack"?"#),
        (json!({"router": {"process_messages": {"job_tags": ["usr"]}}}), 0, r#"no such column; did you mean "user"?"#),
        (module(json!({"tables": ["job"]})), 2, r#"grants.tables[0]: unknown table "job" (did you mean "jobs"?)"#),
        (module(json!({"publish": ["racks"]})), 2, "grants.publish[0]: this table has another source already"),
        (json!({"tables": {"racks": {"key": "host"}}}), 2, "racks.csv"),
    ] {
        let dir = node_directory();
        dir.write("racks.csv", RACKS).write("c.json", config_text(&merged(json!({"tables": racks_table()}), &changes)));
        dir.run(RUN_ONCE).expect(code, &[message]);
    }
}

/// Makes up the control groups of a job, as Slurm does with version 2 and `ConstrainCores`.
fn start_job(dir: &TestDirectory, id: u32, hwthreads: &str) -> String {
    let job = format!("sys/fs/cgroup/system.slice/slurmstepd.scope/job_{id}");
    for file in ["cpuset.cpus", "cpuset.cpus.effective"] {
        dir.write(&format!("{job}/{file}"), format!("{hwthreads}\n"));
    }
    dir.write(&format!("{job}/cgroup.events"), "populated 1\n");
    job
}

#[test]
fn job_tags_mark_what_one_job_has_to_itself_and_only_on_this_host() {
    let mut agent = TestAgent::new(json!({"router": {"process_messages": {"job_tags": ["jobid"]}}}));
    agent.dir.write("sys/fs/cgroup/cgroup.controllers", "cpuset\n");
    for cpu in 0..4 {
        agent.dir.write(&format!("sys/devices/system/cpu/cpu{cpu}/topology/physical_package_id"), "0");
        agent.dir.write(&format!("sys/devices/system/cpu/cpu{cpu}/topology/core_id"), cpu.to_string());
    }
    start_job(&agent.dir, 11, "0-1");
    let second = start_job(&agent.dir, 12, "1-2");
    agent.start();
    let job_ids = || {
        let count = agent.lines_starting("m,").len();
        agent.write((0..4).map(|id| format!("m,type=hwthread,type-id={id} value=1\n")).collect::<String>());
        agent.write("m,type=node value=1\nm,hostname=other,type=hwthread,type-id=0 value=1\n");
        let lines = agent.wait_for_lines_starting("m,", count + 6);
        let job_id =
            |line: &String| line.split(',').find_map(|tag| tag.strip_prefix("jobid=")).unwrap_or("-").to_owned();
        lines[count..].iter().map(job_id).collect::<Vec<_>>()
    };
    wait_until("both jobs", || job_ids() == ["11", "-", "12", "-", "-", "-"]);
    std::fs::remove_dir_all(agent.dir.path(&second)).unwrap();
    wait_until("the second job's end", || job_ids() == ["11", "11", "-", "-", "-", "-"]);
}
