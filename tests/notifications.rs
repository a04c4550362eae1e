//! Tests messages that are addressed to named sinks, and the sinks `webhook`, `alertmanager` and `smtp`.

use std::collections::BTreeSet;

use ccrt_api::PartKind::{Router, Sink};
use serde_json::{Value, json};

use crate::mock_http::{MockHttpServer, RecordedHttpRequest, reply_text};
use crate::servers::notified::{RealAlertmanager, RealMailServer};
use crate::servers::process::{wait_for_match, wait_until};
use crate::support::{merged, repository_path};
use crate::test_agent::{TestAgent, eager_sink};

const FIRING: &str = "gpu_hot,to=ops,hostname=n1,type-id=0 \
    event=\"n1 is hot\",status=\"firing\",alert_value=91.5,since=1700000000000000001i 1700000300000000002\n";
const RESOLVED: &str = "gpu_hot,to=ops,hostname=n1,type-id=0 \
    event=\"n1 is cool\",status=\"resolved\",alert_value=60,since=1700000000000000001i 1700000400000000003\n";

/// Returns rules that make a message's tag `to` its address.
fn addressing_rules() -> Value {
    json!({"move_tag_to_meta_if": [{"if": "*", "key": "to", "value": "ccrt.notify"}]})
}

/// Starts an agent that has `sink` as `ops`, beside the file `out`.
fn agent_with(sink: &Value) -> TestAgent {
    let sinks = json!({"ops": eager_sink(sink)});
    TestAgent::new(json!({"router": {"process_messages": addressing_rules()}, "sinks": sinks})).started()
}

/// Returns a hook that answers its first requests with `statuses`, and later ones with 200. With 0 it doesn't answer.
fn hook_answering(statuses: &'static [u16]) -> MockHttpServer {
    MockHttpServer::answering(|_, earlier| match statuses.get(earlier.len()).copied().unwrap_or(200) {
        0 => None,
        status => Some(reply_text(status, "X: y", "")),
    })
}

fn webhook(hook: &MockHttpServer, options: &Value) -> Value {
    merged(json!({"type": "webhook", "url": hook.url("/hook")}), options)
}

fn idempotency_key(request: &RecordedHttpRequest) -> &str {
    request.head.lines().find_map(|line| line.strip_prefix("idempotency-key: ")).unwrap()
}

/// Returns the alerts of `count` nodes that have failed.
fn failed_nodes(count: usize) -> Vec<String> {
    let line = |node| {
        format!("down,to=ops,hostname=n{node:03},rack=r1 status=\"firing\",alert_value={node} {}\n", 1700000000 + node)
    };
    (0..count).map(line).collect()
}

#[test]
fn an_addressed_message_goes_to_exactly_the_named_sinks() {
    for threads in [1, 3] {
        let hook = hook_answering(&[]);
        let own_rules = json!({"add_meta_if": [{"if": "name == 'own'", "key": "ccrt.notify", "value": "ops"}]});
        let mut agent = TestAgent::new(json!({
            "main": {"threads": threads},
            "router": {"process_messages": addressing_rules()},
            "sinks": {
                "other": {"type": "stdout", "output_file": "other.lp"},
                "ops": eager_sink(&webhook(&hook, &json!({"process_messages": own_rules}))),
            },
        }))
        .started();
        // A large request is given to a worker.
        let plain = "plain value=1 1700000000\n".repeat(20_000);
        let addressed =
            "a,to=other value=1\nb,to=out\\,\\ ops value=1\nc,to=opps value=1\nd,to=x\\,out value=1\nown value=1\n";
        agent.write(format!("{addressed}{plain}{addressed}"));

        agent.wait_for_count(Sink, "ops", "delivered", 4);
        assert_eq!(agent.counts(Sink, "ops", ["received", "skipped"]), [4, 20_006]);
        assert_eq!(agent.counts(Sink, "out", ["received", "skipped", "refused"]), [20_006, 4, 0]);
        assert_eq!(agent.counts(Router, "router", ["misaddressed"]), [4]);
        assert_eq!(agent.log().matches("unknown sink \"opps\" (did you mean \"ops\"?)").count(), 1);

        agent.configure(&json!({"sinks": {"opps": {"type": "stdout", "output_file": "opps.lp"}}}));
        assert!(agent.reload());
        agent.write(format!("c,to=opps value=1\n{plain}"));
        assert_eq!(agent.counts(Router, "router", ["misaddressed"]), [4]);
        assert_eq!(agent.stop(), 0);

        let names = |file: &str| {
            let mut names: Vec<_> =
                agent.dir.read(file).lines().map(|line| line.split(',').next().unwrap().to_owned()).collect();
            names.dedup();
            names.join(" ")
        };
        assert_eq!(names("out.lp"), "b d own plain b d own plain");
        assert_eq!(names("other.lp"), "a own plain a own plain");
        assert_eq!(names("opps.lp"), "c plain");
        let posted_names = BTreeSet::from_iter(hook.received().iter().map(|post| post.body["name"].to_string()));
        assert_eq!(Vec::from_iter(posted_names), [r#""b""#, r#""own""#]);
    }
}

#[test]
fn a_webhook_gets_one_object_for_an_alert_or_another_event() {
    let hook = hook_answering(&[]);
    let agent = agent_with(&webhook(&hook, &json!({"bearer_token": "t0ken", "headers": {"X-Key": "k"}})));
    agent.write(format!("{FIRING}{RESOLVED}note,to=ops,k=\"}}\\ ü event=\"x\"\nlevel,to=ops value=3i,unit=\"m\"\n"));
    agent.wait_for_count(Sink, "ops", "delivered", 4);

    let posts = hook.received();
    let summary =
        |post: &RecordedHttpRequest| json!(["name", "status", "labels", "value", "text"].map(|key| &post.body[key]));
    let labels = json!({"hostname": "n1", "type-id": "0"});
    let expected = [
        json!(["gpu_hot", "firing", labels, 91.5, "n1 is hot"]),
        json!(["gpu_hot", "resolved", labels, 60.0, "n1 is cool"]),
        json!(["note", "firing", {"hostname": "node01", "k": "\"} ü"}, null, "x"]),
        json!(["level", "firing", {"hostname": "node01"}, 3, "level is 3"]),
    ];
    assert_eq!(Vec::from_iter(posts.iter().map(summary)), expected);
    assert_eq!(posts[0].body["time"], "2023-11-14T22:18:20.000000002Z");
    assert_eq!(posts[1].body["since"], "2023-11-14T22:13:20.000000001Z");
    assert_eq!(posts[3].body["alerts"][0]["fields"], json!({"unit": "m"}));
    for header in ["content-type: application/json", "authorization: bearer t0ken", "x-key: k"] {
        assert!(posts[0].head.contains(header), "{}", posts[0].head);
    }
}

#[test]
fn only_the_post_that_has_failed_is_repeated_and_it_keeps_its_key_through_a_crash() {
    let hook = hook_answering(&[200, 503, 200, 0]);
    let mut agent = agent_with(&webhook(&hook, &json!({})));
    agent.write(format!("{FIRING}{RESOLVED}"));
    agent.wait_for_count(Sink, "ops", "delivered", 2);

    agent.write("note,to=ops event=\"x\"\n");
    agent.wait_for_count(Sink, "ops", "spooled", 1);
    wait_until("the post that gets no answer", || hook.received().len() == 4);
    agent.kill();
    agent.start();
    agent.wait_for_count(Sink, "ops", "delivered", 1);

    let posts = hook.received();
    let keys: Vec<_> = posts.iter().map(idempotency_key).collect();
    assert_eq!(keys, [keys[0], keys[1], keys[1], keys[3], keys[3]]);
    assert!(keys[0] != keys[1] && keys[1] != keys[3]);
}

#[test]
fn a_post_that_is_too_large_is_split_and_one_that_is_refused_is_counted() {
    let hook = hook_answering(&[413, 200, 400]);
    let agent = agent_with(&webhook(&hook, &json!({})));
    agent.write(failed_nodes(5).concat());
    agent.wait_for_count(Sink, "ops", "refused", 1);
    assert_eq!(agent.counts(Sink, "ops", ["delivered", "refused"]), [2, 3]);
    assert_eq!(Vec::from_iter(hook.received().iter().map(|post| post.body["count"].clone())), [5, 2, 3]);
}

#[test]
fn a_thousand_nodes_that_fail_give_one_post_and_one_mail() {
    let hook = hook_answering(&[]);
    let mut mail = RealMailServer::new("none");
    mail.start();
    // The events gather until the agent stops, however slow this machine is. A durable receiver doesn't cut that short.
    let gathering = json!({"flush_delay": "1h"});
    let mut agent = TestAgent::new(json!({
        "receivers": {"in": {"durable": true}},
        "router": {"process_messages": addressing_rules()},
        "sinks": {"ops": webhook(&hook, &gathering), "mail": merged(mail.sink(), &gathering)},
    }))
    .started();
    for lines in failed_nodes(1000).chunks(50) {
        agent.write(lines.concat().replace("to=ops", "to=ops\\,mail"));
    }
    assert_eq!(agent.stop(), 0);

    let [post] = &hook.received()[..] else { panic!("{} posts", hook.received().len()) };
    let summary = ["name", "status", "labels", "value", "time", "count"].map(|key| &post.body[key]);
    assert_eq!(json!(summary), json!(["down", "firing", {"rack": "r1"}, 999.0, "2023-11-14T22:13:20Z", 1000]));
    assert_eq!(post.body["alerts"][999]["labels"], json!({"hostname": "n999", "rack": "r1"}));

    let [mail] = &mail.wait_for_mails(1)[..] else { panic!("there are several mails") };
    assert_eq!(mail["headers"]["Subject"], "[ccrt] down is firing on n000, n001, n002 and 997 more");
    assert_eq!(mail["body"].as_str().unwrap().matches("labels: hostname=n").count(), 1000);
}

/// Sends an alert's two messages while its sink is down, and restarts the agent by force.
fn agent_with_spooled_alert(sink: &Value) -> TestAgent {
    let mut agent = agent_with(sink);
    for (count, line) in [(1, FIRING), (2, RESOLVED)] {
        agent.write(line);
        agent.wait_for_count(Sink, "ops", "spooled", count);
    }
    agent.kill();
    agent.start();
    agent.wait_for_count(Sink, "ops", "retries", 1);
    agent
}

#[test]
fn a_mail_server_that_was_down_gets_one_firing_and_one_resolved_mail() {
    for tls in ["none", "starttls", "tls"] {
        let mut server = RealMailServer::new(tls);
        let agent = agent_with_spooled_alert(&server.sink());
        server.refuse_next_mail("451 try later");
        server.start();
        agent.wait_for_count(Sink, "ops", "delivered", 2);

        let mails = server.wait_for_mails(2);
        let subjects: Vec<_> = mails.iter().map(|mail| &mail["headers"]["Subject"]).collect();
        assert_eq!(subjects, ["[ccrt] gpu_hot is firing on n1", "[ccrt] gpu_hot is resolved on n1"]);
        assert!(
            mails[0]["body"]
                .as_str()
                .unwrap()
                .contains("- n1 is hot\n  labels: hostname=n1, type-id=0\n  value: 91.5\n")
        );
        assert_eq!(mails[0]["logged_in"], tls != "none");
    }
}

#[test]
fn mail_waits_while_the_login_or_the_certificate_is_wrong() {
    let mut server = RealMailServer::new("starttls");
    server.start();
    let mut agent = agent_with(&merged(server.sink(), &json!({"ca_file": null, "password": "wr0ng"})));
    agent.write(FIRING);
    agent.wait_for_log("name its authority in \"ca_file\"");

    agent.configure(&json!({"sinks": {"ops": {"insecure_skip_verify": true}}}));
    assert!(agent.reload());
    agent.wait_for_log("535");
    agent.configure(&json!({"sinks": {"ops": server.sink()}}));
    assert!(agent.reload());
    assert_eq!(server.wait_for_mails(1).len(), 1);
    assert!(!agent.log().contains("wr0ng"));
}

#[test]
fn a_refused_recipient_or_mail_costs_no_other_and_labels_stay_text() {
    let mut server = RealMailServer::new("none");
    server.refuse_next_mail("554 this is spam");
    server.start();
    let agent = agent_with(&merged(server.sink(), &json!({"to": ["nobody@example.org", "Ops <ops@example.org>"]})));
    agent.write(format!("{FIRING}heiß,to=ops,hostname=\\=?utf-8?q?x?\\=\\ Bcc: event=\"a\\r\\n.\\r\\nQUIT\"\n"));
    agent.wait_for_count(Sink, "ops", "delivered", 1);
    assert_eq!(agent.counts(Sink, "ops", ["refused"]), [1]);
    agent.wait_for_log("nobody@example.org is refused");

    let [mail] = &server.wait_for_mails(1)[..] else { panic!("there are several mails") };
    assert_eq!(mail["recipients"], json!(["ops@example.org"]));
    assert_eq!(mail["headers"]["Subject"], "[ccrt] heiß on = ?utf-8?q?x?= Bcc:");
    assert!(mail["body"].as_str().unwrap().contains("- a\n  .\n  QUIT\n"), "{mail}");
}

#[test]
fn an_alertmanager_that_was_down_sends_one_firing_and_one_resolved_notification() {
    let mut alertmanager = RealAlertmanager::new();
    let _agent = agent_with_spooled_alert(&alertmanager.sink());
    alertmanager.start();

    let notifications = alertmanager.wait_for_notifications(2);
    assert_eq!(Vec::from_iter(notifications.iter().map(|body| &body["status"])), ["firing", "resolved"]);
    let alert = &notifications[1]["alerts"][0];
    assert_eq!(alert["labels"], json!({"alertname": "gpu_hot", "hostname": "n1", "type_id": "0"}));
    assert_eq!(alert["annotations"], json!({"summary": "n1 is hot", "value": "91.5", "resolution": "n1 is cool"}));
    assert_eq!(
        [&alert["startsAt"], &alert["endsAt"]],
        ["2023-11-14T22:13:20.000000001Z", "2023-11-14T22:20:00.000000003Z"]
    );
}

#[test]
fn an_alert_outlasts_the_resolve_timeout_and_restarts_of_both_sides() {
    let mut alertmanager = RealAlertmanager::new();
    alertmanager.start();
    let mut agent = agent_with(&merged(alertmanager.sink(), &json!({"resend_interval": "200ms"})));
    agent.write(format!("{FIRING}note,to=ops event=\"x\"\n"));
    agent.wait_for_count(Sink, "ops", "delivered", 2);
    agent.kill();

    let names = |alertmanager: &RealAlertmanager| {
        Vec::from_iter(alertmanager.firing_alerts().iter().map(|alert| alert["labels"]["alertname"].clone()))
    };
    wait_for_match(
        "the timeout to end only the event that is no alert",
        || names(&alertmanager),
        |names| names == &["gpu_hot"],
    );
    agent.start();

    alertmanager.server.kill();
    alertmanager.start();
    wait_until("the alert's return", || names(&alertmanager) == ["gpu_hot"]);
    agent.write(RESOLVED);
    wait_until("the alert's end", || names(&alertmanager).is_empty());
    wait_until("the agent to forget it", || agent.dir.read("var/spool/ops/alerts-1.json") == "[]");
}

#[test]
fn saved_alerts_of_format_1_are_posted_again() {
    let mut alertmanager = RealAlertmanager::new();
    alertmanager.start();
    let mut agent =
        TestAgent::new(json!({"sinks": {"ops": merged(alertmanager.sink(), &json!({"max_age": "87000h"}))}}));
    let frozen = std::fs::read(repository_path("tests/data/agent-state-1/alerts-1.json")).unwrap();
    agent.dir.write("var/spool/ops/alerts-1.json", frozen);
    agent.start();
    let alert = &alertmanager.wait_for_notifications(1)[0]["alerts"][0];
    assert_eq!(alert["labels"], json!({"alertname": "gpu_hot", "hostname": "n1", "type_id": "0"}));
    assert_eq!([&alert["status"], &alert["startsAt"]], ["firing", "2023-11-14T22:13:20.000000001Z"]);
}
