//! Tests the receiver `eecpt`, which sends an event when a metric that a job reports changes its rate of growth.

use std::io::Write;
use std::net::TcpStream;

use ccrt_message::Message;
use serde_json::{Value, json};

use crate::harness::{ReceiverRun, configure, format_message, with};
use crate::mock::{BASIC_LOGIN, post};
use crate::process::{WAIT_LIMIT, free_port};

/// Returns the configuration of a receiver on `port` that analyses every 20 ms.
fn entry(port: u16) -> Value {
    json!({"type": "eecpt", "address": "127.0.0.1", "port": port.to_string(), "analysis_interval": "20ms"})
}

/// Returns a line for each value. `start` is the text of the line before the field `value`.
fn lines(start: &str, values: &[u32]) -> String {
    values.iter().map(|value| format!("{start}value={value}\n")).collect()
}

fn jobs_with_events(messages: &[Message]) -> Vec<&str> {
    messages.iter().filter_map(|message| message.series().tag("stype-id")).collect()
}

#[test]
fn a_change_of_pace_is_one_event() {
    let port = free_port();
    let run = ReceiverRun::start(&entry(port));
    let steady = [0, 10, 20, 30];
    let faster = [0, 10, 20, 35];
    let body = [
        lines("region_metric,jobid=steady,rank=0 ", &steady),
        lines("region_metric,jobid=steady,rank=1 ", &[100, 110, 120, 130]),
        lines("region_metric,jobid=too-short ", &[0, 1000]),
        lines("region_metric,jobid=within-chance ", &faster),
        lines("other_metric,jobid=other ", &[0, 1, 2, 1000]),
        // Each of two tasks adds 2.5, and the limit is 3.84.
        lines("region_metric,jobid=by-rank,rank=0 ", &faster),
        lines("region_metric,jobid=by-rank rank=1i,", &faster),
        lines("region_metric,application=by-pid,hostname=n1 pid=7i,", &faster),
        lines("region_metric,application=by-pid,hostname=n2,pid=7 ", &faster),
    ]
    .concat();
    assert_eq!(post(port, "/write", &[], body.clone()).status, 200);
    let messages = run.wait(|messages| !jobs_with_events(messages).is_empty());
    let (forwarded, events) = messages.split_at(body.lines().count());
    assert!(jobs_with_events(forwarded).is_empty());
    assert_eq!(
        format_message(&events[0]),
        r#"region,stype=application,stype-id=by-pid,type=node event=Text("region changed")"#
    );
    assert!(events[0].series().meta_value("source").unwrap().starts_with("EECPTReceiver(run"));

    post(port, "/write", &[], lines("region_metric,jobid=last ", &[0, 1, 2, 1000]));
    let messages = run.wait(|messages| jobs_with_events(messages).contains(&"last"));
    assert_eq!(jobs_with_events(&messages), ["by-pid", "by-rank", "last"]);
}

#[test]
fn the_metric_and_the_length_of_the_history() {
    // Only a history that reaches back to the first value sees a change here.
    let body = lines("flops,jobid=long ", &[0, 1000, 1010, 1020, 1030]) + &lines("flops,jobid=short ", &[0, 1, 99]);
    for (size, jobs) in [(4, &["short"][..]), (5, &["long", "short"])] {
        let port = free_port();
        let run =
            ReceiverRun::start(&with(&entry(port), json!({"analysis_metric": "flops", "analysis_buffer_size": size})));
        post(port, "/", &[], body.clone());
        assert_eq!(jobs_with_events(&run.wait(|messages| !jobs_with_events(messages).is_empty())), jobs);
    }
    let (_, warnings) = configure("small", &with(&entry(8080), json!({"analysis_buffer_size": 2})));
    assert!(warnings[0].to_string().contains("the analysis needs 3 values"));
}

#[test]
fn the_path_the_login_and_the_precision_apply() {
    let port = free_port();
    let options = json!({
        "path": "write", "username": "me", "password": "sesame",
        "keep_alives_enabled": false, "precision": "ms",
    });
    let run = ReceiverRun::start(&with(&entry(port), options));
    let login = [("authorization", BASIC_LOGIN)];
    assert_eq!(post(port, "/other", &login, "a value=1").status, 404);
    assert_eq!(post(port, "/write", &[], "a value=1").status, 401);
    let reply = post(port, "/write", &login, "bad\nregion_metric,pid=x value=\"text\" 5");
    assert_eq!((reply.status, reply.headers["connection"].to_str().unwrap()), (400, "close"));
    assert_eq!(Vec::from_iter(run.stop().messages().iter().map(|message| message.time)), [5_000_000]);
}

#[test]
fn an_idle_connection_is_closed() {
    let port = free_port();
    let _run = ReceiverRun::start(&with(&entry(port), json!({"idle_timeout": "1s", "header_timeout": "1h"})));
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT / 2)).unwrap();
    stream.write_all(b"POST / HTTP/1.1\r\nHost: here\r\nContent-Length: 0\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(stream).unwrap().starts_with("HTTP/1.1 200"));
}
