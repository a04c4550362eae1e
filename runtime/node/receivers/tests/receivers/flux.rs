//! The receiver `flux`, against a mock of InfluxDB's `/api/v2/query`. Debian's InfluxDB 1.6 has no Flux.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::harness::{Run, assert_every_step, brisk, example, with};
use crate::mock::{Call, Mock, answer};

const KIND: &str = "FluxReceiver";

fn entry(mock: &Mock) -> Value {
    json!({"type": "flux", "url": mock.url(), "timeout": "2m", "metrics": {"m": "from(bucket: \"b\")"}})
}

fn query_of(call: &Call) -> String {
    call.json()["query"].as_str().unwrap().into()
}

fn now_of(call: &Call) -> Timestamp {
    query_of(call).lines().find_map(|line| line.strip_prefix("option now = () => ")).unwrap().parse().unwrap()
}

/// One table, with a row for each time.
fn table(times: &[Timestamp], value: &str) -> String {
    let heading = "#datatype,string,long,dateTime:RFC3339,double,string\r\n#group,false,false,false,false,true\r\n\
        #default,_result,,,,\r\n,result,table,_time,_value,host\r\n";
    times.iter().fold(heading.into(), |table: String, time| table + &format!(",,0,{time},{value},n1\r\n")) + "\r\n"
}

#[test]
fn the_example() {
    let mock = Mock::start(|call| answer(200, table(&[now_of(call)], "2097152")));
    let run = Run::once(&with(&example("influxdb"), json!({"url": mock.url()})));
    let tags = "cluster=mycluster,hostname=n1,type=node";
    assert_eq!(
        run.lines(KIND),
        [
            format!("cpu_load,{tags} 2097152"),
            format!("cpu_user,{tags} [unit=%] 2097152"),
            format!("mem_used,{tags} [unit=MB] 2"),
            format!("net_bw,{tags} [unit=bytes/s] 2097152"),
        ]
    );
    let call = &mock.calls()[0];
    assert_eq!((&*call.path, call.header("authorization")), ("/api/v2/query?org=myorg", "Token INFLUXDB-TOKEN"));
}

#[test]
fn the_request() {
    let mock = Mock::start(|_| answer(200, "\r\n"));
    let query = ["// Load", "import \"math\"", "", "from(bucket: \"b\")"];
    let changes = json!({"organization": "a&b c", "username": "me", "password": "sesame", "metrics": {"m": query}});
    assert!(!Run::once(&with(&entry(&mock), changes)).is_failing());
    let call = &mock.calls()[0];
    assert_eq!((&*call.path, call.header("authorization")), ("/api/v2/query?org=a%26b+c", "Token me:sesame"));
    let stop = now_of(call);
    let start = now_of(call) - SignedDuration::from_mins(1);
    let options = format!(
        "option now = () => {stop}\noption v = {{timeRangeStart: {start}, timeRangeStop: {stop}, windowPeriod: 60000ms}}"
    );
    assert_eq!(query_of(call), format!("// Load\nimport \"math\"\n\n{options}\nfrom(bucket: \"b\")"));
}

#[test]
fn tables_of_several_shapes_and_bad_rows() {
    let csv = "#datatype,string,long,dateTime:RFC3339,double,string\n#default,_result,,,,n0\n,result,table,_time,_value,host\n\
        ,,0,2024-01-02T03:04:05.000000006Z,1.5,\"n,1\"\n,,1,2024-01-02T03:04:05Z,2,\n,,2,2024-01-02T03:04:05Z,,gap\n\
        ,,3,noon,1,a\n,,4,2024-01-02T03:04:05Z,+Inf,b\n,,5,2024-01-02T03:04:05Z,high,c\n,,6\n\n\
        #datatype,string,long,string,boolean\n#default,_result,,,\n,result,table,host,_value\n,,7,n2,true\n,,8,,false\n";
    let mock = Mock::start(move |_| answer(200, csv));
    let run = Run::once(&entry(&mock));
    assert_eq!(
        run.lines(KIND),
        ["m,hostname=n,1,type=node 1.5", "m,hostname=n0,type=node 2", "m,hostname=n2,type=node 1"]
    );
    assert_eq!((run.refused(), run.is_failing()), (5, false));
    assert_eq!(run.messages()[0].time, 1_704_164_645_000_000_006);
    assert_eq!(i128::from(run.messages()[2].time), now_of(&mock.calls()[0]).as_nanosecond());
}

#[test]
fn a_query_that_looks_back_repeats_nothing_and_failures_skip_nothing() {
    let calls = AtomicUsize::new(0);
    let mock = Mock::start(move |call| {
        let rows = table(&[200, 100, 0].map(|back| now_of(call) - SignedDuration::from_millis(back)), "1");
        match calls.fetch_add(1, SeqCst) {
            2..=5 => answer(503, "starting"),
            6 => answer(200, rows + "#datatype,string,long\r\n,error,reference\r\nquery terminated,576\r\n"),
            7 => answer(200, "<html>"),
            _ => answer(200, rows),
        }
    });
    let run = Run::start(&brisk(&entry(&mock)));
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
