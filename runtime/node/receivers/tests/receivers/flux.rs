//! Tests the receiver `flux` against a mock of InfluxDB's `/api/v2/query`. Debian's InfluxDB 1.6 has no Flux.
//!
//! A step is one of the times, an interval apart, at which a query is evaluated.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::harness::{ReceiverRun, assert_every_step, bridge_example, with, with_fast_steps};
use crate::mock::{MockUpstream, UpstreamRequest, answer};

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "FluxReceiver";

/// Returns the configuration of a receiver that asks `mock` for the one metric `m`.
fn entry(mock: &MockUpstream) -> Value {
    json!({"type": "flux", "url": mock.url(), "timeout": "2m", "metrics": {"m": "from(bucket: \"b\")"}})
}

fn query_of(request: &UpstreamRequest) -> String {
    request.json()["query"].as_str().unwrap().into()
}

/// Returns the time that a request's query sets as `now()`, which is the step.
fn now_of(request: &UpstreamRequest) -> Timestamp {
    query_of(request).lines().find_map(|line| line.strip_prefix("option now = () => ")).unwrap().parse().unwrap()
}

/// Returns one table of annotated CSV, with a row for each time.
fn table(times: &[Timestamp], value: &str) -> String {
    let heading = "#datatype,string,long,dateTime:RFC3339,double,string\r\n#group,false,false,false,false,true\r\n\
        #default,_result,,,,\r\n,result,table,_time,_value,host\r\n";
    let mut table = String::from(heading);
    for time in times {
        table += &format!(",,0,{time},{value},n1\r\n");
    }
    table + "\r\n"
}

#[test]
fn the_example_maps_the_metrics_of_telegraf() {
    let mock = MockUpstream::start(|request| answer(200, table(&[now_of(request)], "2097152")));
    let run = ReceiverRun::once(&with(&bridge_example("influxdb"), json!({"url": mock.url()})));
    let tags = "cluster=mycluster,hostname=n1,type=node";
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        [
            format!("cpu_load,{tags} 2097152"),
            format!("cpu_user,{tags} [unit=%] 2097152"),
            format!("mem_used,{tags} [unit=MB] 2"),
            format!("net_bw,{tags} [unit=bytes/s] 2097152"),
        ]
    );
    let request = &mock.requests()[0];
    assert_eq!((&*request.path, request.header("authorization")), ("/api/v2/query?org=myorg", "Token INFLUXDB-TOKEN"));
}

#[test]
fn the_request_has_the_login_and_the_step() {
    let mock = MockUpstream::start(|_| answer(200, "\r\n"));
    let query = ["// Load", "import \"math\"", "", "from(bucket: \"b\")"];
    let changes = json!({"organization": "a&b c", "username": "me", "password": "sesame", "metrics": {"m": query}});
    assert!(!ReceiverRun::once(&with(&entry(&mock), changes)).is_failing());
    let request = &mock.requests()[0];
    assert_eq!((&*request.path, request.header("authorization")), ("/api/v2/query?org=a%26b+c", "Token me:sesame"));
    let stop = now_of(request);
    let start = now_of(request) - SignedDuration::from_mins(1);
    let options = format!(
        "option now = () => {stop}\noption v = {{timeRangeStart: {start}, timeRangeStop: {stop}, windowPeriod: 60000ms}}"
    );
    assert_eq!(query_of(request), format!("// Load\nimport \"math\"\n\n{options}\nfrom(bucket: \"b\")"));
}

#[test]
fn tables_of_several_shapes_and_bad_rows() {
    let csv = "#datatype,string,long,dateTime:RFC3339,double,string\n#default,_result,,,,n0\n,result,table,_time,_value,host\n\
        ,,0,2024-01-02T03:04:05.000000006Z,1.5,\"n,1\"\n,,1,2024-01-02T03:04:05Z,2,\n,,2,2024-01-02T03:04:05Z,,gap\n\
        ,,3,noon,1,a\n,,4,2024-01-02T03:04:05Z,+Inf,b\n,,5,2024-01-02T03:04:05Z,high,c\n,,6\n\n\
        #datatype,string,long,string,boolean\n#default,_result,,,\n,result,table,host,_value\n,,7,n2,true\n,,8,,false\n";
    let mock = MockUpstream::start(move |_| answer(200, csv));
    let run = ReceiverRun::once(&entry(&mock));
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        ["m,hostname=n,1,type=node 1.5", "m,hostname=n0,type=node 2", "m,hostname=n2,type=node 1"]
    );
    assert_eq!((run.refused(), run.is_failing()), (5, false));
    assert_eq!(run.messages()[0].time, 1_704_164_645_000_000_006);
    assert_eq!(i128::from(run.messages()[2].time), now_of(&mock.requests()[0]).as_nanosecond());
}

#[test]
fn a_query_that_looks_back_repeats_nothing_and_failures_skip_nothing() {
    let request_count = AtomicUsize::new(0);
    let mock = MockUpstream::start(move |request| {
        let rows = table(&[200, 100, 0].map(|back| now_of(request) - SignedDuration::from_millis(back)), "1");
        match request_count.fetch_add(1, SeqCst) {
            2..=5 => answer(503, "starting"),
            6 => answer(200, rows + "#datatype,string,long\r\n,error,reference\r\nquery terminated,576\r\n"),
            7 => answer(200, "<html>"),
            _ => answer(200, rows),
        }
    });
    let run = ReceiverRun::start(&with_fast_steps(&entry(&mock)));
    assert_every_step(&run.wait(|messages| messages.len() >= 15));
    run.wait_until_failing(false);
    assert_eq!(
        run.stop().log(),
        [
            "m: 503 Service Unavailable: starting",
            "m: the query failed: query terminated 576",
            "m: the reply isn't a query's result: <html>",
            "works again",
        ]
    );
}
