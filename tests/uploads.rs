//! Tests modules that are uploaded to one running agent.
//!
//! An upload is a new version of a WebAssembly module, which replaces the running one (the guest) in a swap. During its
//! probation, a version that keeps failing is rolled back by itself. A shadow is a candidate version of a module that
//! runs on a copy of the messages, with no effect. A plan is a guest's answer for a whole series, which the host
//! remembers.

use ccrt_api::PartKind::Guest;
use ccrt_api::{AdminClientError, UploadMetadata, digest_of};
use serde_json::json;

use crate::lines::{parse, without_times};
use crate::numbered::{assert_numbers, numbered, numbers_in};
use crate::servers::process::{wait_for, wait_until};
use crate::stamp_guest::{agent_with_stamp, push_stamp, running_label, stamp_variant, upload_metadata};
use crate::support::{guest_path, repository_path};
use crate::test_agent::TestAgent;

#[test]
fn a_hundred_swaps_under_load_lose_double_and_reorder_nothing_and_hand_the_state_on() {
    let mut agent = agent_with_stamp(json!({})).started();
    let codes = [stamp_variant(0), stamp_variant(1)];
    let sent = TestAgent::under_load(agent.port, || {
        for swap in 0..100 {
            let code = &codes[swap % 2];
            agent.client().push("m", &upload_metadata(code, json!({"label": swap.to_string()})), code).unwrap();
            let seen = agent.counts(Guest, "m@router", ["received"])[0];
            agent.wait_for_count(Guest, "m@router", "received", seen + 1);
        }
    });

    assert_eq!(agent.counts(Guest, "m@router", ["received", "failed", "version"]), [sent, 0, 100]);
    assert_eq!(agent.stop(), 0);

    let lines = agent.dir.read("out.lp");
    assert_numbers(&numbers_in(&lines), 0..sent);
    // The guest counts its messages in the field `seen`, so this shows that each version has got the state.
    assert_numbers(&numbers_in(&lines.replace("value=", "").replace("seen=", "value=")), 0..sent);

    let mut labels: Vec<_> =
        parse(&lines).iter().filter_map(|message| message.series().tag("by")?.parse().ok()).collect();
    labels.dedup();
    assert_numbers(&labels, 0..100);
    assert_eq!(agent.dir.path("var/modules/m").read_dir().unwrap().count(), 3, "two modules and their record");
}

#[test]
fn a_swap_discards_the_plans() {
    let rules = repository_path("guests/builtin/components/rules.wasm");
    let config = |name: &str| json!({"label": null, "process_messages": {"rename_messages": {"a": name}}});
    let agent = agent_with_stamp(json!({"modules": {"m": {"path": rules, "config": config("b")}}})).started();
    agent.write("a value=1");

    let code = std::fs::read(rules).unwrap();
    agent.client().push("m", &upload_metadata(&code, config("c")), &code).unwrap();
    agent.write("a value=1");
    assert_eq!(without_times(&agent.wait_for_lines(2)), ["b,hostname=node01 value=1", "c,hostname=node01 value=1"]);
}

#[test]
fn uploads_survive_a_restart_and_can_be_taken_back_and_each_change_is_logged() {
    let mut agent = agent_with_stamp(json!({})).started();
    assert!(agent.run_admin_command(&["module", "list"]).expect_clean().contains("m       configured"));
    push_stamp(&agent, json!({"label": "one"}), &[]).expect_clean();
    let table = push_stamp(&agent, json!({"label": "two"}), &[]).expect_clean();

    let digest = digest_of(&stamp_variant(0));
    let user = ccrt_system::user_name(rustix::process::geteuid().as_raw());
    assert_eq!(
        table.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>(),
        ["m", "2", &digest[..12], &user, "on", "probation"]
    );
    assert_eq!(running_label(&agent), "two");
    assert_eq!(agent.stop(), 0);

    agent.start();
    assert_eq!(running_label(&agent), "two");
    agent.run_admin_command(&["module", "rollback", "m"]).expect_clean();
    assert_eq!(running_label(&agent), "one");
    agent.run_admin_command(&["module", "remove", "m"]).expect_clean();
    assert_eq!(running_label(&agent), "file");
    assert!(agent.dir.read("out.lp").contains("seen=3i"));
    agent.run_admin_command(&["module", "rollback", "m"]).expect(1, &["there is no upload to roll back"]);

    for change in ["pushed version 1", "pushed version 2", "rolled back version 2", "removed version 1"] {
        assert!(agent.log().contains(&format!("module m: {user} {change} (sha256:{digest})")), "{change}");
    }
}

/// The module's `record.json` in this test is as the first release writes it, and must never be changed.
#[test]
fn a_record_of_format_1_is_read_and_a_later_one_is_left_alone() {
    let mut agent = agent_with_stamp(json!({}));
    let code = stamp_variant(0);
    let record = std::fs::read_to_string(repository_path("tests/data/module-record-1.json"))
        .unwrap()
        .replace("DIGEST", &digest_of(&code));
    agent
        .dir
        .write(&format!("var/modules/m/{}.wasm", digest_of(&code)), &code)
        .write("var/modules/m/record.json", &record);

    agent.start();
    let status = agent.module();
    assert_eq!(
        (running_label(&agent), status.earlier.len(), status.shadow.unwrap().0.release.version),
        ("two".into(), 1, 3)
    );
    agent.stop();

    let later = record.replace("\"format\": 1", "\"format\": 2");
    agent.dir.write("var/modules/m/record.json", &later);
    agent.start();
    push_stamp(&agent, json!({}), &[]).expect(1, &["has format 2, from a later release"]);
    assert_eq!((running_label(&agent), agent.dir.read("var/modules/m/record.json")), ("file".into(), later));
}

#[test]
fn a_version_that_keeps_failing_is_rolled_back_and_costs_no_message() {
    let mut agent = agent_with_stamp(json!({"modules": {"m": {"on_error": "drop"}}})).started();
    push_stamp(&agent, json!({"label": "good"}), &[]).expect_clean();
    push_stamp(&agent, json!({"label": "bad", "traps": "n"}), &[]).expect_clean();
    agent.write(numbered(0..100));
    let lines = agent.wait_for_lines(100);
    assert_numbers(&numbers_in(&lines), 0..100);
    assert_eq!(lines.matches("by=good").count(), 100);
    assert!(
        agent.run_admin_command(&["module", "list"]).expect_clean().contains("gave up version 2: it keeps failing")
    );

    assert_eq!(agent.stop(), 0);
    agent.start();
    assert_eq!(running_label(&agent), "good");

    // After its probation, a failing version is no longer rolled back, and `on_error` decides about the messages.
    assert!(agent.configure(&json!({"modules": {"m": {"probation": "0", "on_error": "pass"}}})).reload());
    push_stamp(&agent, json!({"label": "bad", "traps": "n"}), &[]).expect_clean();
    agent.write(numbered(0..10));
    assert_eq!(running_label(&agent), "bad");
}

#[test]
fn a_configured_module_that_cannot_start_again_is_shown_and_retried_and_obeys_on_error() {
    let module =
        json!({"on_error": "drop", "config": {"needs": "/sys/licence"}, "grants": {"files": ["/sys/licence"]}});
    let mut agent = agent_with_stamp(json!({"modules": {"m": module}}));
    agent.dir.write("sys/licence", "");
    agent.start();
    push_stamp(&agent, json!({"label": "upload"}), &[]).expect_clean();
    assert_eq!(running_label(&agent), "upload");

    // The configured module needs this file, so it can't start after the rollback.
    std::fs::remove_file(agent.dir.path("sys/licence")).unwrap();
    agent.client().roll_back("m").unwrap();
    agent.write("unfiltered value=1");
    let failure = || agent.client().status().unwrap().parts.into_iter().find_map(|part| part.failure);
    assert!(failure().unwrap().starts_with("it can't start"));

    // With the file back, a later message brings another attempt to start.
    agent.dir.write("sys/licence", "");
    wait_until("another attempt", || {
        agent.write("nudge value=1");
        failure().is_none()
    });
    assert_eq!(running_label(&agent), "file");
    assert!(!agent.dir.read("out.lp").contains("unfiltered"));
}

#[test]
fn an_upload_whose_code_is_damaged_on_disk_gives_way_at_the_next_start() {
    let mut agent = agent_with_stamp(json!({})).started();
    push_stamp(&agent, json!({"label": "one"}), &[]).expect_clean();
    agent.stop();
    agent.dir.write(&format!("var/modules/m/{}.wasm", digest_of(&stamp_variant(0))), stamp_variant(1));
    agent.start();
    assert_eq!(
        (running_label(&agent), agent.module().rejected.unwrap().reason),
        ("file".into(), "its code doesn't load".into())
    );
}

#[test]
fn a_shadow_has_no_effect_and_shows_what_it_would_do() {
    let agent = agent_with_stamp(json!({})).started();
    push_stamp(&agent, json!({"label": "file", "doubles": "b"}), &["--shadow"]).expect_clean();
    let report = |compared| {
        wait_for("the comparison", || {
            let (_, report) = agent.module().shadow?;
            if report.compared == compared { Some(report) } else { None }
        })
    };
    agent.write("a value=1 1700000000\nb value=2 1700000000");
    let first = report(2);
    assert_eq!([first.dropped, first.changed, first.added, first.failed], [0, 0, 1, 0]);

    push_stamp(&agent, json!({"label": "new", "drops": "c"}), &["--shadow"]).expect_clean();
    agent.write("a value=1 1700000000\nc value=2 1700000000\na value=3 1700000001");
    let second = report(3);
    assert!(second.busy > 0 && second.active_busy > 0 && second.memory > 0);
    let shown = agent.run_admin_command(&["module", "list", "m"]).expect_clean();
    let parts = [
        "on 3 messages it would drop 1, change 2 and add 0",
        "\n  - c,by=file,hostname=node01,meta.source=HttpReceiver(in) seen=3i,value=2 1700000000000000000\n\n",
        "\n  + a,by=new,hostname=node01,meta.source=HttpReceiver(in) seen=2i,value=1 ",
    ];
    assert!(parts.iter().all(|part| shown.contains(part)), "{shown}");
    assert_eq!(agent.wait_for_lines(5).matches("by=file").count(), 5);

    agent.run_admin_command(&["module", "promote", "m"]).expect_clean();
    assert_eq!((running_label(&agent), agent.module().shadow), ("new".into(), None));
    assert!(agent.dir.read("out.lp").contains("seen=5i"), "the shadow has left the state alone");
    agent.run_admin_command(&["module", "promote", "m"]).expect(1, &["there is no shadow"]);

    push_stamp(&agent, json!({"label": "bad", "traps": "a"}), &["--shadow"]).expect_clean();
    agent.write("a value=1");
    assert_eq!(report(1).failed, 1);
    agent.run_admin_command(&["module", "remove", "m", "--shadow"]).expect_clean();
    assert_eq!((running_label(&agent), agent.module().shadow), ("new".into(), None));
}

#[test]
fn collectors_and_aggregators_can_be_uploaded_into_empty_slots() {
    let mut agent = TestAgent::new(json!({
        "main": {"interval": "50ms"},
        "modules": {"m": {}, "source": {"grants": {"files": ["/proc/pressure/*"]}}, "sum": {}},
        "collectors": {"pressure": {"module": "source"}},
        "router": {"process_messages": {"modules": ["m"]}, "interval_aggregates": [{"module": "sum"}]},
    }));
    for resource in ["cpu", "memory", "io"] {
        agent.dir.write(&format!("proc/pressure/{resource}"), "some total=5\n");
    }

    agent.start();
    assert!(running_label(&agent) == "nobody" && agent.log().contains("does nothing until one is uploaded"));

    agent
        .run_admin_command(&["module", "push", "source", guest_path("stamp")])
        .expect(1, &["its kind is processor, and collector is needed here"]);
    agent
        .run_admin_command(&["module", "push", "source", guest_path("pressure"), "--shadow"])
        .expect(1, &["only a processor"]);
    agent.run_admin_command(&["module", "push", "source", guest_path("pressure")]).expect_clean();

    let aggregates = repository_path("guests/builtin/components/aggregates.wasm");
    for name in ["first", "second"] {
        agent.dir.write("sum.json", json!([{"name": name, "if": "*", "function": "len(values)"}]).to_string());
        agent
            .run_admin_command(&["module", "push", "sum", aggregates.to_str().unwrap(), "--settings", "sum.json"])
            .expect_clean();
        wait_until(name, || agent.dir.read("out.lp").contains(&format!("{name},hostname=node01 value=3")));
    }
}

#[test]
fn bad_uploads_are_refused_with_a_reason_and_change_nothing() {
    let agent = agent_with_stamp(json!({"modules": {"unused": {"path": guest_path("stamp")}}})).started();
    push_stamp(&agent, json!({"label": "one"}), &["--version", "7"]).expect_clean();
    let before = agent.module();
    let record = agent.dir.read("var/modules/m/record.json");

    let code = stamp_variant(0);
    let cut = &code[..code.len() / 2];
    let huge = vec![0; (64 << 20) + 1];
    let good = upload_metadata(&code, json!({}));
    let cases: [(&str, UploadMetadata, &[u8], &str); 10] = [
        ("m", good.clone(), cut, "cut or damaged"),
        ("m", upload_metadata(cut, json!({})), cut, "valid"),
        ("m", upload_metadata(b"#!/bin/sh", json!({})), b"#!/bin/sh", "WebAssembly"),
        ("m", good.clone(), &huge, "larger than 64 MiB"),
        ("m", upload_metadata(&code, json!({"label": 5})), &code, "expected a string"),
        ("m", UploadMetadata { settings: Some("{".into()), ..good.clone() }, &code, "settings:1:"),
        ("m", UploadMetadata { version: Some(7), ..good.clone() }, &code, "version 7 isn't later than version 7"),
        ("n", good.clone(), &code, "unknown module \"n\""),
        ("unused", good.clone(), &code, "no place in the pipeline"),
        ("../m", good, &code, "is no module's name"),
    ];

    for (name, upload, code, words) in cases {
        let refusal = agent.client().push(name, &upload, code);
        assert!(
            matches!(&refusal, Err(AdminClientError::Refused(reason)) if reason.contains(words)),
            "{words}: {refusal:?}"
        );
    }

    assert_eq!(
        (agent.module(), agent.dir.read("var/modules/m/record.json"), running_label(&agent)),
        (before, record, "one".into())
    );
    assert_eq!(agent.dir.path("var/modules").read_dir().unwrap().count(), 1);
}

#[test]
fn with_trusted_keys_a_signature_must_cover_name_version_code_and_settings() {
    let mut agent = agent_with_stamp(json!({}));
    let [trusted, _] = ["good.key", "other.key"].map(|file| agent.dir.run(&["keys", "--out", file]).expect_clean());
    agent.dir.run(&["keys", "--out", "good.key"]).expect(2, &["File exists"]);
    agent.configure(&json!({"trusted_keys": [trusted.trim()]})).start();

    let settings = json!({"label": "one"});
    let sign = |name, version, key| {
        agent
            .dir
            .run(&["module", "sign", name, "m.wasm", "--settings", "settings.json", "--version", version, "--key", key])
            .expect(0, &[]);
    };

    push_stamp(&agent, settings.clone(), &[]).expect(1, &["it isn't signed"]);
    sign("m", "1", "other.key");
    push_stamp(&agent, settings.clone(), &[]).expect(1, &["no trusted key has made this signature"]);
    sign("other", "1", "good.key");
    push_stamp(&agent, settings.clone(), &[]).expect(1, &["the signature is for other version 1"]);

    // A good signature covers neither another version, nor other settings, nor other code.
    sign("m", "1", "good.key");
    push_stamp(&agent, settings.clone(), &["--version", "2"]).expect(1, &["the signature is for m version 1"]);
    push_stamp(&agent, json!({"label": "forged"}), &[]).expect(1, &["with other settings"]);
    agent.dir.write("m.wasm", stamp_variant(1)).write("settings.json", settings.to_string());
    agent
        .run_admin_command(&["module", "push", "m", "m.wasm", "--settings", "settings.json"])
        .expect(1, &["the signature is for m version 1"]);
    assert_eq!(running_label(&agent), "file");

    push_stamp(&agent, settings.clone(), &[]).expect_clean();
    push_stamp(&agent, json!({"label": "two"}), &["--key", "good.key", "--version", "2"]).expect_clean();
    push_stamp(&agent, settings, &[]).expect(1, &["version 1 isn't later than version 2"]);
    assert_eq!(running_label(&agent), "two");
}

#[test]
fn kill_9_during_an_upload_leaves_the_old_version_or_the_new() {
    let mut agent = agent_with_stamp(json!({})).started();
    let codes = [stamp_variant(2 << 20), stamp_variant(3 << 20)];
    let send = |client: ccrt_api::AdminClient, round: usize| {
        let code = &codes[round % 2];
        client.push("m", &upload_metadata(code, json!({"label": round.to_string()})), code).is_ok()
    };

    // The third upload shows how long one takes once its code is compiled.
    assert!(send(agent.client(), 0) && send(agent.client(), 1));
    let began = std::time::Instant::now();
    assert!(send(agent.client(), 2));
    let time = began.elapsed();

    // Each round kills the agent a little later, from the start of the upload until after its end.
    let mut old = "2".to_owned();
    for round in 3..23 {
        let client = agent.client();
        let was_confirmed = std::thread::scope(|scope| {
            let sender = scope.spawn(|| send(client, round));
            std::thread::sleep(time * (round as u32 - 3) / 14);
            agent.kill();
            sender.join().unwrap()
        });

        agent.start();
        let now = running_label(&agent);
        assert!(now == round.to_string() || now == old && !was_confirmed, "round {round} runs {now}");
        old = now;
    }
    assert!(!agent.log().contains("error"));
}
