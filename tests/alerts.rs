//! Tests the configuration key `alerts`. Unless a test names sinks, the events go to `out.lp` like any other message.

use ccrt_api::PartKind::{Guest, Sink, Table};
use serde_json::{Value, json};

use crate::lines::parse;
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::numbered::EPOCH;
use crate::servers::notified::{RealAlertmanager, RealMailServer};
use crate::servers::process::wait_until;
use crate::support::{guest_path, merged};
use crate::test_agent::{TestAgent, eager_sink};

fn hot_alert() -> Value {
    json!({"name": "hot", "if": "name == 'temp'", "when": "value > 85", "for": "5m"})
}

fn with_alerts(alerts: &[Value]) -> Value {
    json!({"router": {"alerts": alerts}})
}

/// Returns samples of `temp` on `host`, each with its minutes after [`EPOCH`] and its value.
fn temperatures(host: &str, samples: &[(u64, u32)]) -> String {
    samples
        .iter()
        .map(|(minute, value)| format!("temp,hostname={host} value={value} {}\n", EPOCH + 60 * minute))
        .collect()
}

/// Waits for `count` events of the alert `name`, and returns each one's host and status.
fn wait_for_events(agent: &TestAgent, name: &str, count: usize) -> Vec<String> {
    let events = parse(&agent.wait_for_lines_starting(&format!("{name},"), count).join("\n"));
    let describe = |event: &ccrt_message::Message| {
        let (_, status) = event.fields().find(|(key, _)| *key == "status").unwrap();
        let ccrt_message::ValueRef::Text(status) = status else { panic!("the status is no text") };
        format!("{} {status}", event.series().tag("hostname").unwrap_or("-"))
    };
    events.iter().map(describe).collect()
}

#[test]
fn an_alert_fires_once_its_condition_has_held_and_resolves_once() {
    let agent = TestAgent::new(with_alerts(&[merged(hot_alert(), &json!({"tags": {"severity": "page"}}))])).started();
    agent.write(temperatures("spike", &[(0, 99), (4, 99), (5, 80), (6, 99), (10, 99)]));
    agent.write(temperatures("a", &[(0, 90), (4, 91), (5, 92), (6, 93), (3, 20)]));
    let since = (EPOCH + 300) * 1_000_000_000;
    let firing = format!(
        "hot,hostname=a,metric=temp,severity=page alert_value=92,event=\"temp on a is 92, and value > 85 has held for 5m\",\
         since={since}i,status=\"firing\" {since}"
    );
    assert_eq!(agent.wait_for_lines_starting("hot", 1), [firing]);

    let alerts = agent.client().alerts().unwrap();
    assert_eq!(
        (alerts.len(), &*alerts[0].name, alerts[0].value, alerts[0].since),
        (1, "hot", Some(92.0), since as i64)
    );
    let page = agent.run_admin_command(&["top", "--once"]).expect_clean();
    assert!(page.contains("FIRING") && page.contains("hostname=a metric=temp severity=page"), "{page}");

    agent.write(temperatures("a", &[(7, 85), (8, 20)]));
    assert_eq!(wait_for_events(&agent, "hot", 2), ["a firing", "a resolved"]);
    assert!(agent.lines_starting("hot")[1].contains(&format!("is back at 85\",since={since}i")));
    assert_eq!((agent.client().alerts().unwrap(), agent.lines_starting("temp").len()), (vec![], 12));
}

#[test]
fn pending_and_firing_alerts_outlast_reloads_a_restart_and_a_crash() {
    let mut agent = TestAgent::new(with_alerts(&[hot_alert()])).started();
    let with_module =
        json!({"modules": {"m": {"path": guest_path("site")}}, "router": {"process_messages": {"modules": ["m"]}}});
    agent.write(temperatures("a", &[(0, 90), (5, 90)]) + &temperatures("b", &[(0, 90)]));
    for change in [
        with_alerts(&[merged(hot_alert(), &json!({"when": "value > 86"}))]),
        with_module,
        json!({"router": {"process_messages": null}}),
    ] {
        assert!(agent.configure(&change).reload());
        agent.write(temperatures("a", &[(6, 90)]));
    }
    assert_eq!(agent.stop(), 0);
    agent.start();
    wait_until("the listing", || agent.client().alerts().unwrap().len() == 1);
    agent.write(temperatures("a", &[(7, 90)]) + &temperatures("b", &[(5, 90)]));
    assert_eq!(wait_for_events(&agent, "hot", 2), ["a firing", "b firing"]);

    wait_until("the state to have no unsent event", || {
        let state = std::fs::read(agent.dir.path("var/state/ccrt.alerts@router.state")).unwrap();
        !String::from_utf8_lossy(&state).contains("events.1")
    });
    agent.kill();
    agent.start();
    agent.write(temperatures("b", &[(8, 90), (20, 90), (21, 20)]) + &temperatures("a", &[(8, 20), (9, 20)]));
    assert_eq!(agent.stop(), 0);
    assert_eq!(wait_for_events(&agent, "hot", 4), ["a firing", "b firing", "b resolved", "a resolved"]);
}

#[test]
fn an_alert_whose_agent_is_killed_right_after_the_event_is_still_resolved() {
    let config = merged(with_alerts(&[hot_alert()]), &json!({"sinks": {"out": {"flush_delay": "1ms"}}}));
    let mut agent = TestAgent::new(config).started();
    agent.write(temperatures("a", &[(0, 90), (5, 90)]));
    wait_for_events(&agent, "hot", 1);
    agent.kill();
    agent.start();
    agent.write(temperatures("a", &[(6, 20)]));
    assert_eq!(agent.stop(), 0);
    let mut events = wait_for_events(&agent, "hot", 2);
    events.dedup();
    assert_eq!(events, ["a firing", "a resolved"]);
}

#[test]
fn alertmanager_and_a_mail_server_that_were_down_get_one_firing_and_one_resolved_message() {
    let mut alertmanager = RealAlertmanager::new();
    let mut mail_server = RealMailServer::new("starttls");
    let sinks = json!({"pager": eager_sink(&alertmanager.sink()), "mail": eager_sink(&mail_server.sink())});
    let alert = merged(hot_alert(), &json!({"notify": ["pager", "mail"]}));
    let mut agent = TestAgent::new(merged(with_alerts(&[alert]), &json!({"sinks": sinks}))).started();

    agent.write(temperatures("a", &[(0, 90), (5, 90), (6, 90)]));
    for sink in ["pager", "mail"] {
        agent.wait_for_count(Sink, sink, "retries", 1);
    }
    assert_eq!(agent.stop(), 0);
    agent.start();
    agent.write(temperatures("a", &[(7, 90)]));
    alertmanager.start();
    mail_server.start();
    alertmanager.wait_for_notifications(1);
    mail_server.wait_for_mails(1);

    agent.write(temperatures("a", &[(8, 90), (9, 20), (10, 20)]));
    alertmanager.wait_for_notifications(2);
    assert_eq!(agent.stop(), 0);
    let notifications = alertmanager.wait_for_notifications(2);
    assert_eq!(Vec::from_iter(notifications.iter().map(|body| &body["status"])), ["firing", "resolved"]);
    let mails = mail_server.wait_for_mails(2);
    let subjects = Vec::from_iter(mails.iter().map(|mail| &mail["headers"]["Subject"]));
    assert_eq!(subjects, ["[ccrt] hot is firing on a", "[ccrt] hot is resolved on a"]);
    assert_eq!(agent.lines_starting("hot"), [""; 0]);
}

#[test]
fn a_thousand_nodes_that_fall_silent_give_grouped_mail_with_the_default_settings() {
    let mut mail_server = RealMailServer::new("none");
    mail_server.start();
    let alert = json!({"name": "silent", "if": "name == 'temp'", "absent": "1s", "notify": ["mail"]});
    let agent =
        TestAgent::new(merged(with_alerts(&[alert]), &json!({"sinks": {"mail": mail_server.sink()}}))).started();
    agent.write(String::from_iter((0..1000).map(|node| temperatures(&format!("n{node}"), &[(0, 40)]))));
    agent.wait_for_count(Sink, "mail", "delivered", 1000);

    // The request's lines may come in two batches, on both sides of a tick.
    let mails = mail_server.wait_for_mails(1);
    let listed_nodes = mails.iter().map(|mail| mail["body"].as_str().unwrap().matches("labels: hostname=n").count());
    assert_eq!((listed_nodes.sum::<usize>(), agent.client().alerts().unwrap().len()), (1000, 1000));
    assert!(mails.len() <= 2, "{} mails", mails.len());
}

#[test]
fn a_silent_series_fires_also_if_it_fell_silent_before_a_restart() {
    let alert = |absent| with_alerts(&[json!({"name": "silent", "if": "name == 'temp'", "absent": absent})]);
    let mut agent = TestAgent::new(alert("1h")).started();
    agent.write(temperatures("a", &[(0, 1)]));
    assert_eq!(agent.stop(), 0);
    agent.configure(&alert("1s")).start();
    assert_eq!(wait_for_events(&agent, "silent", 1), ["a firing"]);
    assert!(agent.configure(&alert("1h")).reload());
    agent.write(temperatures("a", &[(1, 1), (2, 1)]));
    assert_eq!((agent.stop(), wait_for_events(&agent, "silent", 2)), (0, vec!["a firing".into(), "a resolved".into()]));
}

#[test]
fn tags_from_tables_tell_alerts_apart_only_if_a_condition_reads_them() {
    let idle = json!({"name": "idle", "if": "name == 'temp' && tag.jobid != nil", "when": "value > 85"});
    let mut agent = TestAgent::new(with_alerts(&[merged(hot_alert(), &json!({"for": null})), idle])).started();
    agent.write(
        ["jobid=1 value=90 1", "jobid=2 value=90 2"].map(|rest| format!("temp,hostname=a,type=node,{rest}\n")).concat(),
    );
    agent.write("temp,hostname=a,type=node value=20 3");
    assert_eq!(agent.stop(), 0);
    assert_eq!(wait_for_events(&agent, "hot", 2), ["a firing", "a resolved"]);
    assert!(agent.lines_starting("hot").iter().all(|event| event.contains("jobid=1")));
    assert_eq!(wait_for_events(&agent, "idle", 2), ["a firing", "a firing"]);
}

#[test]
fn an_alert_is_resolved_when_its_series_expires_or_its_entry_is_removed() {
    let alert = |name, expiry| merged(hot_alert(), &json!({"name": name, "for": null, "expire_after": expiry}));
    let mut agent = TestAgent::new(with_alerts(&[alert("brief", "1s"), alert("removed", "1h")])).started();
    agent.write(temperatures("a", &[(0, 90)]));
    assert_eq!(wait_for_events(&agent, "brief", 2), ["a firing", "a resolved"]);
    assert!(agent.configure(&json!({"router": {"alerts": null}})).reload());
    assert_eq!(wait_for_events(&agent, "removed", 2), ["a firing", "a resolved"]);
    assert_eq!(agent.client().alerts().unwrap(), []);
}

#[test]
fn a_timestamp_far_ahead_fires_nothing_and_blocks_no_later_sample() {
    let agent = TestAgent::new(with_alerts(&[hot_alert()])).started();
    let now = ccrt_system::now_in_seconds();
    agent.write(format!("temp,hostname=a value=90 {}\ntemp,hostname=a value=90 {}\n", now - 10, now + 86_400));
    agent.write(temperatures("b", &[(0, 90), (5, 90)]) + &format!("temp,hostname=b value=90 {}\n", now + 86_400));
    agent.write("temp,hostname=b value=20");
    assert_eq!(wait_for_events(&agent, "hot", 2), ["b firing", "b resolved"]);
}

/// Starts an agent whose router looks up the tag `rack` in the file `racks.csv`.
fn agent_with_racks(router: &Value) -> TestAgent {
    let lookup = json!({"process_messages": {"lookup": {"table": "racks", "by": "hostname", "tags": ["rack"]}}});
    let tables = json!({"racks": {"file": "racks.csv", "key": "hostname"}});
    let agent = TestAgent::new(json!({"tables": tables, "router": merged(lookup, router)}));
    agent.dir.write("racks.csv", "hostname,rack\na,r1\nb,r2\nc,r3\n");
    agent.started()
}

#[test]
fn each_group_of_an_aggregate_has_its_own_alert() {
    let aggregate = |name, group| {
        json!({
            "name": name, "if": "name == 'temp'", "function": "avg(values)", "tags": {"type": "node"},
            "group_by": group, "include_received": true, "window": "1s", "grace": "1s",
        })
    };
    let mut agent = agent_with_racks(&json!({
        "interval_aggregates": [aggregate("by_rack", "rack"), aggregate("by_job", "jobid")],
        "alerts": [{"name": "warm", "if": "name matches '^by_'", "when": "value > 50"}],
    }));
    let second = ccrt_system::now_in_seconds() + 3;
    for (host, job, value) in [("a", 1, 90), ("b", 2, 20), ("c", 3, 70)] {
        agent.write(format!("temp,hostname={host},jobid={job} value={value} {second}"));
    }
    agent.wait_for_lines_starting("warm", 4);
    assert_eq!(agent.counts(Guest, "alerts@router", ["counter_fired"]), [4]);
    assert_eq!(agent.stop(), 0);
    let events = agent.lines_starting("warm");
    assert!(events.len() == 4 && events.iter().all(|event| event.contains("firing")), "{events:?}");
    assert!(events.concat().contains("by_rack with rack=r3 type=node is 70, which meets value > 50"), "{events:?}");
}

#[test]
fn a_node_that_moves_to_another_rack_is_not_silent() {
    let alert = |absent| json!({"alerts": [{"name": "silent", "if": "tag.rack in ['r1', 'r2']", "absent": absent}]});
    let mut agent = agent_with_racks(&alert("1h"));
    agent.write("temp,hostname=a value=1\ntemp,hostname=b value=1");
    agent.dir.write("racks.csv", "hostname,rack\na,r2\nb,r3\nc,r3\n");
    agent.wait_for_count(Table, "racks", "changes", 1);
    agent.write("temp,hostname=a value=1\ntemp,hostname=b value=1");

    // Now both fall silent, but only a is still in one of the racks.
    assert!(agent.configure(&json!({"router": alert("1s")})).reload());
    wait_for_events(&agent, "silent", 1);
    assert_eq!((agent.stop(), wait_for_events(&agent, "silent", 1)), (0, vec!["a firing".to_owned()]));
    assert!(agent.lines_starting("silent")[0].contains("rack=r2"));
}

#[test]
fn bad_alerts_are_refused_with_their_place() {
    let changed = |keys: Value| vec![merged(hot_alert(), &keys)];
    for (alerts, message) in [
        (changed(json!({"notify": ["ot"]})), r#"alerts[0].notify[0]: unknown sink "ot" (did you mean "out"?)"#),
        (changed(json!({"when": null, "for": null})), r#"alerts[0]: an alert needs "when" or "absent""#),
        (changed(json!({"absent": "1m"})), "alerts[0].absent: an alert has"),
        (changed(json!({"for": "5 minutes"})), "alerts[0].for: expected a duration"),
        (changed(json!({"if": "value > 3"})), "alerts[0].if: this condition chooses whole series"),
        (changed(json!({"when": "value >"})), "alerts[0].when"),
        (vec![hot_alert(), hot_alert()], r#"alerts[1]: an earlier alert is called "hot" too"#),
    ] {
        let dir = node_directory();
        dir.write("c.json", config_text(&with_alerts(&alerts)));
        dir.run(RUN_ONCE).expect(2, &[message]);
    }
}
