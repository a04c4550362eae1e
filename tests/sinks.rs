//! Tests each kind of sink, against its real server where one is available.
//!
//! gmond is Ganglia's daemon. Riemann is an event processor, and Solanum is a monitoring agent for it, whose events the
//! sink `riemann` imitates.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use ccrt_api::PartKind::Sink;
use serde_json::{Value, json};

use crate::http::request;
use crate::servers::database::MockDatabase;
use crate::servers::peers::{influxdb, prometheus};
use crate::servers::process::{ExternalServer, free_port, wait_for, wait_for_match, wait_until};
use crate::support::{FinishedRun, SCRATCH_DIRECTORY, TestDirectory, merged};
use crate::test_agent::{TestAgent, eager_sink};

/// Waits until `query` gives at least `count` rows in InfluxDB, and returns the rows.
fn influx_rows(influxdb: &ExternalServer, query: &str, count: usize) -> Value {
    let path = format!("/query?db=cluster&u=ada&p=hunter2&epoch=ms&q={}", query.replace(' ', "+"));
    let rows = || {
        let reply: Value = serde_json::from_str(&influxdb.get(&path)?).ok()?;
        Some(reply["results"][0]["series"][0]["values"].clone())
    };
    wait_for(query, || rows().filter(|rows| rows.as_array().is_some_and(|rows| rows.len() >= count)))
}

/// Starts VictoriaMetrics, which names a line's only field after the measurement alone.
fn victoria_metrics() -> ExternalServer {
    let mut server = ExternalServer::new("victoria-metrics");
    let address = format!("-httpListenAddr={}", server.address());
    server.command().args([&address, "-storageDataPath=data", "-influxSkipSingleField", "-memory.allowedBytes=200MB"]);
    server.start().wait_for_http("/health");
    server
}

/// Waits until VictoriaMetrics has at least `count` series of the metric `name`, and returns each with its samples.
fn victoria_series(victoria: &ExternalServer, name: &str, count: usize) -> Vec<Value> {
    let export = || victoria.get("/internal/force_flush").and(victoria.get(&format!("/api/v1/export?match[]={name}")));
    let lines = wait_for(name, || export().filter(|lines| lines.lines().count() >= count));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Waits until the PromQL `query` has a result, and returns that result.
fn prometheus_result(prometheus: &ExternalServer, query: &str) -> Value {
    let result = || {
        let body = prometheus.get(&format!("/api/v1/query?query={query}"))?;
        let mut reply: Value = serde_json::from_str(&body).ok()?;
        Some(reply["data"]["result"].take())
    };
    wait_for(query, || result().filter(|result| result[0].is_object()))
}

/// Returns the time in seconds since the epoch.
fn now() -> i64 {
    ccrt_system::now() / 1_000_000_000
}

/// Starts an agent with `sink` that gives every message the unit `W` and the group `Energy` as meta.
fn start_agent_with_meta(sink: Value) -> TestAgent {
    let add = |key: &str, value: &str| json!({"if": "true", "key": key, "value": value});
    let mut agent = TestAgent::with_sink(sink);
    agent.configure(
        &json!({"router": {"process_messages": {"add_meta_if": [add("unit", "W"), add("group", "Energy")]}}}),
    );
    agent.started()
}

#[test]
fn a_node_feeds_a_relay_that_feeds_a_database_on_default_settings() {
    let victoria = victoria_metrics();
    let sink = json!({"type": "influxasync", "host": "127.0.0.1", "port": victoria.port, "database": "cluster"});
    let relay = TestAgent::new(json!({"sinks": {"out": null, "db": sink}}));
    relay.dir.write("proc/sys/kernel/hostname", "relay\n");
    let relay = relay.started();

    let before = now();
    let sink = json!({"type": "http", "url": format!("http://127.0.0.1:{}/write", relay.port)});
    let _node = TestAgent::new(json!({"collectors": {"loadavg": {}}, "sinks": {"out": null, "relay": sink}})).started();

    let stored = victoria_series(&victoria, "load_one", 1).remove(0);
    assert_eq!(stored["metric"], json!({"__name__": "load_one", "hostname": "node01", "type": "node"}));
    assert_eq!(stored["values"][0], 1.5);
    assert!((before..=now()).contains(&(stored["timestamps"][0].as_i64().unwrap() / 1000)));
}

#[test]
fn influxdb_gets_every_type_and_a_conflict_costs_only_its_line() {
    let server = influxdb();
    let sink = json!({
        "type": "influxdb", "api_version": 1, "host": "127.0.0.1", "port": server.port.to_string(),
        "database": "cluster", "user": "ada", "password": "hunter2", "use_gzip": true, "precision": "us",
        "meta_as_tags": ["unit"], "http_request_timeout": "60s",
    });
    let mut agent = start_agent_with_meta(sink);

    agent.write("m,rack=a\\ b flag=true,text=\"say \\\"hi\\\"\",value=1.5,whole=-3i 1700000000123");
    let row = json!([[1_700_000_000_123_i64, true, "node01", "a b", "say \"hi\"", "W", 1.5, -3]]);
    assert_eq!(influx_rows(&server, "SELECT * FROM m", 1), row);

    // InfluxDB 1 has no unsigned type, and takes such a value for a fault of syntax.
    agent.write("m value=2 1700000001\nm value=\"conflict\" 1700000002\nm value=3 1700000003\n");
    agent.wait_for_count(Sink, "db", "refused", 1);
    agent.write("m value=4 1700000004\nu value=1u 1700000005\nm value=5 1700000006");
    assert_eq!(influx_rows(&server, "SELECT value FROM m", 5).as_array().unwrap().len(), 5);
    assert_eq!(agent.stop(), 1);
    assert!(agent.log().contains("sink db: 5 messages delivered, 2 refused, 0 lost"));
}

#[test]
fn requests_have_the_form_that_each_peer_documents() {
    let database = MockDatabase::up();
    let influx =
        json!({"host": "127.0.0.1", "port": database.port, "database": "a b&c", "organization": "o", "password": "p"});
    let unused = json!({"max_retries": 3, "max_retry_attempts": 1, "max_retry_time": "168h"});
    let timed = json!({
        "type": "influxasync",
        "user": "u",
        "flush_delay": null,
        "flush_interval": 3_600_000,
        "custom_flush_interval": "10ms",
    });
    let questdb = json!({
        "type": "questdb",
        "address": format!("127.0.0.1:{}", database.port),
        "flush_delay": null,
        "use_tls": false,
    });
    let line = "m,hostname=h,type-id=0 a-b=1u,value=2 1700000000";
    let renamed = "m,hostname=h,typeID=0 a_b=1i,value=2 1700000000000000000";

    // Each case is a sink, a part of the request's head, its authorization, and its body.
    let cases = [
        (
            database.sink(json!({"jwt": "j.w.t", "timeout": "60s", "idle_connection_timeout": "1s"})),
            "/write\n",
            "Bearer j.w.t",
            line.into(),
        ),
        (
            database.sink(json!({"username": "u", "password": "p", "use_gzip": true})),
            "content-encoding: gzip",
            "Basic dTpw",
            line.into(),
        ),
        (
            database.sink(json!({"url": database.url() + "?precision=ms", "jwt": "j"})),
            "/write?precision=ms",
            "Bearer j",
            format!("{line}000"),
        ),
        (
            merged(merged(influx.clone(), &unused), &json!({"type": "influxdb"})),
            "/api/v2/write?org=o&bucket=a+b%26c&precision=s",
            "Token p",
            line.into(),
        ),
        (merged(influx, &timed), "/api/v2/write", "Token u:p", line.into()),
        (
            merged(questdb.clone(), &json!({"bearer_token": "t", "auto_flush_interval": "10ms"})),
            "/write?precision=n",
            "Bearer t",
            renamed.into(),
        ),
        (
            merged(
                questdb,
                &json!({"username": "u", "password": "p", "auto_flush_interval": "1h", "auto_flush_rows": 1}),
            ),
            "/write",
            "Basic dTpw",
            renamed.to_owned(),
        ),
    ];

    for (index, (sink, part, login, body)) in cases.into_iter().enumerate() {
        let agent = TestAgent::new(json!({"sinks": {"db": sink}})).started();
        agent.write(line);
        let write = wait_for("the request", || database.writes().get(index).cloned());
        assert!(write.head.contains(part) && write.head.contains(&format!("authorization: {login}")), "{}", write.head);
        assert_eq!((write.body, agent.log()), (body + "\n", String::new()));
    }
}

#[test]
fn prometheus_scrapes_the_latest_values_with_their_labels() {
    let port = free_port();
    let sink = json!({
        "type": "prometheus",
        "host": "127.0.0.1",
        "port": port,
        "path": "page",
        "group_as_namespace": true,
        "meta_as_tags": ["unit"],
    });
    let agent = start_agent_with_meta(sink);
    let tags = r#"type=socket,type-id=1,note=a"b\c},__name__=x"#;
    agent.write(format!("power.draw,{tags} value=1\npower.draw,{tags} value=250i,peak=300\nboot event=\"up\""));

    let server = prometheus(&json!([
        {"job_name": "j", "metrics_path": "/page", "static_configs": [{"targets": [format!("127.0.0.1:{port}")]}]},
    ]));
    let mut result = prometheus_result(&server, "energy_power_draw");
    result[0]["metric"].as_object_mut().unwrap().retain(|label, _| !["job", "instance"].contains(&&**label));
    let labels = json!({"__name__": "energy_power_draw", "hostname": "node01", "note": "a\"b\\c}", "socket": "1",
        "tag__name__": "x", "type": "socket", "type_id": "1", "unit": "W"});
    assert_eq!((&result[0]["metric"], &result[0]["value"][1]), (&labels, &json!("250")));
    assert_eq!(prometheus_result(&server, "energy_power_draw_peak")[0]["value"][1], "300");
    assert_eq!(agent.counts(Sink, "db", ["delivered", "refused"]), [2, 1]);
}

#[test]
fn a_series_that_stops_leaves_the_scraped_page() {
    let port = free_port();
    let agent =
        TestAgent::with_sink(json!({"type": "prometheus", "host": "127.0.0.1", "port": port, "expire_after": "1s"}))
            .started();
    let page = || request(port, "GET /", &[], "").unwrap().body;
    wait_until("the series", || {
        agent.write("9a value=1");
        page() == "# TYPE _9a gauge\n_9a{hostname=\"node01\"} 1.0\n"
    });
    wait_until("an empty page", || page().is_empty());
}

#[test]
fn remote_write_reaches_prometheus_and_victoria_metrics_and_a_stale_sample_costs_no_other() {
    let server = prometheus(&json!([]));
    let victoria = victoria_metrics();
    let time = now() - 60;
    let sink = |server: &ExternalServer| {
        eager_sink(&json!({
            "type": "prometheus_remote_write",
            "url": server.url() + "/api/v1/write",
            "bearer_token": "t",
        }))
    };
    let agent = TestAgent::new(json!({"sinks": {"p": sink(&server), "v": sink(&victoria)}})).started();
    agent.write(format!("power,Rack=r value=1.5 {time}250\n"));
    agent.wait_for_count(Sink, "p", "delivered", 1);

    // The first of these samples is older than one that Prometheus has, so Prometheus refuses it.
    agent.write(format!("power,Rack=r value=0 {}\npower,Rack=r value=2i {}", time - 9, time + 1));
    agent.wait_for_count(Sink, "p", "delivered", 2);
    assert_eq!(agent.counts(Sink, "p", ["refused"]), [1]);

    let labels = json!({"__name__": "power", "Rack": "r", "hostname": "node01"});
    assert_eq!(
        prometheus_result(&server, "power[10m]"),
        json!([{"metric": labels, "values": [[time as f64 + 0.25, "1.5"], [time + 1, "2"]]}])
    );
    let power = || victoria_series(&victoria, "power", 1).remove(0);
    let stored = wait_for_match("all samples", power, |stored| stored["values"][2].is_number());
    assert_eq!((&stored["metric"], &stored["values"]), (&labels, &json!([0, 1.5, 2])));
}

/// Starts a gmond that takes metrics over UDP and serves them over TCP. Its folder has `send.conf` for senders.
fn gmond() -> ExternalServer {
    let mut server = ExternalServer::new("gmond");
    let listen = format!("{{\n bind = 127.0.0.1\n port = {}\n}}", server.port);
    let globals = "globals {\n daemonize = no\n setuid = no\n mute = yes\n}";
    server.write("gmond.conf", format!("{globals}\nudp_recv_channel {listen}\ntcp_accept_channel {listen}\n"));
    server.write("send.conf", format!("udp_send_channel {}\n", listen.replace("bind", "host")));
    server.command().args(["--conf=gmond.conf", "--foreground"]);
    server.start().wait_for_tcp();
    server
}

/// Waits until gmond has the metric `name`, and returns the XML that follows the name.
fn gmond_metric(gmond: &ExternalServer, name: &str) -> String {
    wait_for(name, || {
        let mut xml = String::new();
        TcpStream::connect(gmond.address()).ok()?.read_to_string(&mut xml).ok()?;
        let (_, after_name) = xml.split_once(&format!("<METRIC NAME=\"{name}\""))?;
        let (metric, _) = after_name.split_once("</METRIC>")?;
        Some(metric.to_owned())
    })
}

#[test]
fn ganglia_gets_metrics_from_gmetric_and_from_the_library() {
    let kinds = [
        json!({"type": "ganglia", "gmetric_path": "gmetric", "add_units": true}),
        json!({"type": "libganglia", "libganglia_path": "libganglia.so.0"}),
    ];
    for (kind, config_key) in kinds.into_iter().zip(["gmetric_config", "gmond_config"]) {
        let gmond = gmond();
        let options = json!({
            config_key: gmond.path("send.conf"),
            "add_ganglia_group": true,
            "add_tags_as_desc": true,
            "cluster_name": "alex",
        });
        let mut agent = start_agent_with_meta(merged(kind, &options));
        agent.write("cpu_iowait value=1.5\npower value=-250i\n--help\\ $(x)<\" value=\"--conf=&\"\nboot event=\"up\"");

        let assert_metric_has = |name: &str, parts: &[&str]| {
            let xml = gmond_metric(&gmond, name);
            assert!(parts.iter().all(|part| xml.contains(part)), "{name}: {xml}");
        };
        assert_metric_has(
            "cpu_wio",
            &[r#"VAL="1.5" TYPE="float" UNITS="%""#, r#"TMAX="90""#, r#"NAME="GROUP" VAL="cpu""#],
        );
        assert_metric_has(
            "power",
            &[r#"VAL="-250" TYPE="int32" UNITS="W""#, r#"VAL="Energy""#, r#"VAL="alex""#, r#"VAL="hostname=node01""#],
        );
        assert_metric_has("--help $(x)__", &[r#"VAL="--conf=_" TYPE="string""#]);
        agent.wait_for_count(Sink, "db", "refused", 1);

        assert!(agent.configure(&json!({"sinks": {"db": {"add_type_to_name": true, "add_units": false}}})).reload());
        agent.write("power,type=socket,type-id=1 value=2u");
        assert_metric_has("socket1_power", &[r#"VAL="2" TYPE="uint32" UNITS="""#]);
    }
}

#[test]
fn a_fault_that_makes_libganglia_exit_costs_no_message() {
    let gmond = gmond();
    let agent = TestAgent::with_sink(json!({"type": "libganglia", "gmond_config": "send.conf"}));
    agent.dir.write("send.conf", "this is no configuration {");
    let agent = agent.started();
    agent.write("power value=1");
    agent.wait_for_log("sink db: can't deliver, and will keep trying: libganglia: exit status");

    agent.dir.write("send.conf", std::fs::read(gmond.path("send.conf")).unwrap());
    assert!(gmond_metric(&gmond, "power").contains(r#"VAL="1""#));
}

/// Returns the number and the bytes of each field of a message in Protocol Buffers. A varint is given in decimal
/// digits.
fn protobuf_fields(mut bytes: &[u8]) -> Vec<(u32, Vec<u8>)> {
    use prost::encoding::{WireType, decode_key, decode_varint};
    let field = || {
        let (number, wire_type) = decode_key(&mut bytes).ok()?;
        let length = match wire_type {
            WireType::Varint => return Some((number, decode_varint(&mut bytes).ok()?.to_string().into())),
            WireType::LengthDelimited => decode_varint(&mut bytes).ok()? as usize,
            WireType::SixtyFourBit => 8,
            _ => 4,
        };
        Some((number, bytes.split_off(..length)?.to_vec()))
    };
    std::iter::from_fn(field).collect()
}

/// The Protocol Buffers field numbers in this test are those of Riemann's `proto.proto`.
#[test]
fn riemann_gets_solanums_events_again_after_a_broken_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut agent = TestAgent::with_sink(
        json!({"type": "riemann", "host": "127.0.0.1", "port": listener.local_addr().unwrap().port()}),
    );
    agent
        .configure(
            &json!({"router": {"process_messages": {"add_meta_if": [{"if": "true", "key": "ttl", "value": "120"}]}}}),
        )
        .start();
    agent.write("cpu\\ usage,core=3,state=ok,tags=a\\,b,type=node description=\"fine\",value=0.5 1700000000250\nup value=-2i 1700000001");

    let receive = || {
        let mut stream = listener.accept().unwrap().0;
        let mut length = [0; 4];
        stream.read_exact(&mut length).unwrap();
        let mut message = vec![0; u32::from_be_bytes(length) as usize];
        stream.read_exact(&mut message).unwrap();
        (stream, message)
    };

    // The first connection is closed without an answer. The second gets an answer of two bytes, after its length, that
    // sets field 2 (`ok`) to true.
    let (_, first) = receive();
    let (mut stream, message) = receive();
    assert_eq!(first, message);
    stream.write_all(&[0, 0, 0, 2, 2 << 3, 1]).unwrap();
    agent.wait_for_count(Sink, "db", "delivered", 2);

    let events = protobuf_fields(&message);
    let expected: [(u32, &[u8]); 11] = [
        (1, b"1700000000"),
        (2, b"ok"),
        (3, b"cpu usage"),
        (4, b"node01"),
        (5, b"fine"),
        (7, b"a"),
        (7, b"b"),
        (8, &120f32.to_le_bytes()),
        (9, b"\x0a\x04core\x12\x013"),
        (10, b"1700000000250000"),
        (14, &0.5f64.to_le_bytes()),
    ];
    assert_eq!(
        (events[0].0, protobuf_fields(&events[0].1)),
        (6, expected.map(|(number, value)| (number, value.to_vec())).to_vec())
    );
    assert_eq!(protobuf_fields(&events[1].1).pop(), Some((13, b"3".to_vec())));
}

/// The release of QuestDB that the tests run.
const QUESTDB_VERSION: &str = "9.3.4";

/// Starts QuestDB with its HTTP port alone. Maven downloads the jar on first use.
fn questdb() -> ExternalServer {
    let jar = format!("{SCRATCH_DIRECTORY}/questdb-{QUESTDB_VERSION}.jar");
    if !std::path::Path::new(&jar).exists() {
        let artifact = format!("-Dartifact=org.questdb:questdb:{QUESTDB_VERSION}");
        let folder = format!("-DoutputDirectory={SCRATCH_DIRECTORY}");
        FinishedRun::of(
            &mut TestDirectory::new()
                .command_of("mvn", &["--batch-mode", "--quiet", "dependency:copy", &artifact, &folder]),
        )
        .expect(0, &[]);
    }

    let mut server = ExternalServer::new("java");
    let address = server.address();
    let folder = server.path("");
    server
        .command()
        .args(["-XX:TieredStopAtLevel=1", "-p", &jar, "-m", "io.questdb/io.questdb.ServerMain", "-d"])
        .arg(folder);
    let switched_off =
        ["HTTP_MIN", "LINE_TCP", "LINE_UDP", "PG", "TELEMETRY"].map(|part| (format!("QDB_{part}_ENABLED"), "false"));
    server.command().env("QDB_HTTP_BIND_TO", address).envs(switched_off);
    server.start().wait_for_tcp();
    server
}

#[test]
fn questdb_gets_every_type_and_a_line_that_it_refuses_costs_no_other() {
    let server = questdb();
    let mut agent = start_agent_with_meta(json!({
        "type": "questdb",
        "address": server.address(),
        "meta_as_tags": ["unit"],
        "timeout": "60s",
    }));
    let line = |name: &str, count: &str| {
        format!("{name},type-id=0 a-flag=true,count={count},text=\"a \\\"b\\\"\",value=1.5 1700000000123\n")
    };
    agent
        .write([line("m", "1u"), line("no/table", "2u"), line("m", "18446744073709551615u"), line("m", "4u")].concat());

    let url = server.url() + "/exec?query=select+typeID,unit,a_flag,count,text,value,timestamp+from+m";
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let ask = async || serde_json::from_slice::<Value>(&client.get(&url).send().await.ok()?.bytes().await.ok()?).ok();
    let select = || ccrt_network::runtime().unwrap().block_on(ask());
    let table = wait_for("the rows", || select().filter(|table| table["dataset"][1].is_array()));

    let row = |count| json!(["0", "W", true, count, "a \"b\"", 1.5, "2023-11-14T22:13:20.123000Z"]);
    assert_eq!(table["dataset"], json!([row(1), row(4)]));
    assert_eq!(agent.stop(), 1);
    assert!(agent.log().contains("sink db: 2 messages delivered, 2 refused, 0 lost"));
}
