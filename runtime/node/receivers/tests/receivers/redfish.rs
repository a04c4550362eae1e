//! Tests the receiver `redfish` against a mock of the service that the specification describes.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex};

use hyper::Method;
use serde_json::{Value, json};

use crate::harness::{ReceiverRun, assert_config_errors, configure, with};
use crate::mock::{BASIC_LOGIN, LoopbackCertificate, MockUpstream, UpstreamReply, UpstreamRequest, answer};

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "RedfishReceiver";

/// Returns a reference to the resource at `path` below `/redfish/v1/`.
fn link(path: &str) -> Value {
    json!({"@odata.id": format!("/redfish/v1/{path}")})
}

/// Returns the references to the members of the collection at `collection`.
fn members(collection: &str, names: &[&str]) -> Vec<Value> {
    names.iter().map(|name| link(&format!("{collection}/{name}"))).collect()
}

/// Returns an enabled sensor at `path` with the reading 7.5.
fn sensor(path: &str, reading_type: &str, unit: &str, health: &str) -> Value {
    json!({
        "Id": path.rsplit('/').next(), "ReadingType": reading_type, "ReadingUnits": unit, "Reading": 7.5,
        "Status": {"State": "Enabled", "Health": health},
    })
}

/// Returns the resource of a small server at `path` below `/redfish/v1/`.
fn fixture(path: &str) -> UpstreamReply {
    let resource = match path {
        "" => json!({"Chassis": link("Chassis"), "Systems": link("Systems"), "Links": {"Sessions": link("Logins")}}),
        "Chassis" => json!({"Members": members("Chassis", &["1"])}),
        "Chassis/1" => json!({
            "Name": "Sled", "ChassisType": "Blade",
            "Thermal": link("Thermal"), "Power": link("Power"), "Sensors": link("Sensors"),
        }),
        "Thermal" => json!({
            "Temperatures": [
                {"Id": "t", "MemberId": 0, "Name": "Inlet", "PhysicalContext": "Intake", "ReadingCelsius": 21},
                {"Name": "Off", "ReadingCelsius": 0, "Status": {"State": "Absent"}},
                {"Name": "Unknown", "ReadingCelsius": null},
            ],
            "Fans": [{"MemberId": "0", "Name": "Fan", "Reading": 4200, "ReadingUnits": "RPM", "Status": {"State": "Enabled"}}],
        }),
        "Power" => json!({"PowerControl": [{
            "Name": "", "PowerConsumedWatts": "300.1",
            "PowerMetrics": {"IntervalInMin": 5, "MinConsumedWatts": 100, "MaxConsumedWatts": 400, "AverageConsumedWatts": 250},
        }]}),
        "Sensors" => {
            json!({"Members": members("Sensors", &["hot", "psu"]), "Members@odata.nextLink": "/redfish/v1/Sensors?$skip=2"})
        }
        "Sensors?$skip=2" => {
            json!({"Members": members("Sensors", &["air", "rail"]), "Members@odata.nextLink": "/redfish/v1/Sensors"})
        }
        "Sensors/hot" => sensor(path, "Temperature", "C", "Critical"),
        "Sensors/psu" => sensor(path, "Current", "Watts", "OK"),
        "Sensors/air" => sensor(path, "AirFlow", "Percent", "OK"),
        "Sensors/rail" => sensor(path, "Voltage", "V", "OK"),
        "Systems" => return redirect("/Systems/"),
        "Systems/" => json!({"Members": members("Systems", &["1"])}),
        "Systems/1" => json!({"Processors": link("Processors")}),
        "Processors" => json!({"Members": members("Processors", &["0", "1", "2"])}),
        "Processors/0" | "Processors/1" | "Processors/2" => {
            json!({"Id": &path["Processors/".len()..], "Name": "Xeon", "ProcessorType": "CPU"})
        }
        "Processors/0/ProcessorMetrics" => json!({"ConsumedPowerWatt": 95, "TemperatureCelsius": 60}),
        "Processors/1/ProcessorMetrics" => json!({"ConsumedPowerWatt": 65535}),
        _ => return answer(404, ""),
    };
    answer(200, resource.to_string())
}

/// Returns a redirect to `path`, relative to the requested resource's folder.
fn redirect(path: &str) -> UpstreamReply {
    with_headers(answer(308, ""), &[("location", &format!(".{path}"))])
}

fn with_headers(answer: UpstreamReply, headers: &[(&'static str, &str)]) -> UpstreamReply {
    let mut response = answer?;
    for (name, value) in headers {
        response.headers_mut().insert(*name, value.parse().unwrap());
    }
    Some(response)
}

/// Returns the host and the resource of a request for `/HOST/redfish/v1/RESOURCE`.
fn host_and_resource(request: &UpstreamRequest) -> (&str, &str) {
    request.path[1..].split_once("/redfish/v1/").unwrap()
}

fn requested_host(request: &UpstreamRequest) -> &str {
    let (host, _) = host_and_resource(request);
    host
}

fn requested_resource(request: &UpstreamRequest) -> &str {
    let (_, resource) = host_and_resource(request);
    resource
}

/// The tokens of a mocked service's open sessions. A test reads them to check for logouts, or clears them to make the
/// sessions expire.
type RedfishSessionTokens = Arc<Mutex<HashSet<String>>>;

/// Starts a service that has sessions, and answers `resource(host, path)` to a client with one.
///
/// `options` are those of its listener.
fn service(
    options: &Value,
    resource: impl Fn(&str, &str) -> UpstreamReply + Send + Sync + 'static,
) -> (MockUpstream, RedfishSessionTokens) {
    let tokens = RedfishSessionTokens::default();
    let shared = tokens.clone();
    let mock = MockUpstream::start_with(options, move |request| {
        let (host, path) = host_and_resource(request);
        let mut tokens = shared.lock().unwrap();
        match (&request.method, request.header("x-auth-token")) {
            (&Method::POST, _) if !["Logins", "SessionService/Sessions"].contains(&path) => answer(405, ""),
            (&Method::POST, _) if request.json() == json!({"UserName": "me", "Password": "sesame"}) => {
                let token = fastrand::u64(..).to_string();
                tokens.insert(token.clone());
                let location = format!("/redfish/v1/Logins/{token}");
                with_headers(answer(201, "{}"), &[("x-auth-token", &token), ("location", &location)])
            }
            (&Method::DELETE, token) if path == format!("Logins/{token}") && tokens.remove(token) => answer(204, ""),
            (&Method::GET, token) if path.is_empty() || tokens.contains(token) => resource(host, path),
            _ => answer(401, ""),
        }
    });
    (mock, tokens)
}

/// Starts a service that has the resources of [`fixture`] for every host.
fn fixture_service() -> (MockUpstream, RedfishSessionTokens) {
    service(&json!({}), |_, path| fixture(path))
}

/// Returns the configuration of a receiver that reads the host `n1` from `mock`.
fn entry(mock: &MockUpstream) -> Value {
    json!({
        "type": "redfish", "endpoint": mock.url() + "/%h", "username": "me", "password": "sesame",
        "http_timeout": "2m", "client_config": [{"host_list": "n1"}],
    })
}

/// The number of messages that one poll of [`fixture`] gives.
const METRICS: usize = 11;

/// Returns the number of messages that have been delivered for `host`.
fn message_count(run: &ReceiverRun, host: &str) -> usize {
    run.messages().iter().filter(|message| message.series().tag("hostname") == Some(host)).count()
}

/// Returns the number of requests for `resource`, over all hosts.
fn requests_for(mock: &MockUpstream, resource: &str) -> usize {
    mock.requests().iter().filter(|request| requested_resource(request) == resource).count()
}

#[test]
fn names_tags_meta_and_types() {
    let (mock, tokens) = fixture_service();
    let run = ReceiverRun::once(&entry(&mock));
    let control = "[group=Energy] [interval_in_minutes=5] [unit=watts]";
    let sled = "chassis_name=Sled,chassis_typ=Blade";
    let xeon = "processor_id=0,processor_name=Xeon,processor_typ=CPU,type=socket";
    let air_sensor =
        "temperature_id=t,temperature_member_id=0,temperature_name=Inlet,temperature_physical_context=Intake";
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        [
            format!("average_consumed_watts,{sled},hostname=n1,type=node {control} 250"),
            format!("consumed_power,hostname=n1,{xeon} [group=Energy] [unit=watts] 95"),
            format!("consumed_watts,{sled},hostname=n1,type=node {control} 300.1"),
            format!(
                "fan_speed,{sled},fan_member_id=0,fan_name=Fan,hostname=n1,type=node [group=FanSpeed] [unit=RPM] 4200i"
            ),
            format!("fan_speed,{sled},hostname=n1,sensor_id=air,type=node [group=FanSpeed] [unit=Percent] 7.5"),
            format!("max_consumed_watts,{sled},hostname=n1,type=node {control} 400"),
            format!("min_consumed_watts,{sled},hostname=n1,type=node {control} 100"),
            format!("power,{sled},hostname=n1,sensor_id=psu,type=node [group=Energy] [unit=watts] 7.5"),
            format!("temperature,{sled},hostname=n1,sensor_id=hot,type=node [group=Temperature] [unit=degC] 7.5"),
            format!("temperature,{sled},hostname=n1,{air_sensor},type=node [group=Temperature] [unit=degC] 21"),
            format!("temperature,hostname=n1,{xeon} [group=Temperature] [unit=degC] 60"),
        ]
    );
    assert_eq!((run.log(), requests_for(&mock, "Logins"), tokens.lock().unwrap().len()), (vec![], 1, 0));
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn the_mockup_of_the_dmtf() {
    let data = std::env::var_os("CCRT_COMPAT_DATA").expect("CCRT_COMPAT_DATA isn't set");
    let archive = Path::new(&data).join("redfish-mockup.tar.gz");
    let folder = tempfile::tempdir().unwrap();
    assert!(std::process::Command::new("tar").arg("xzf").arg(archive).current_dir(&folder).status().unwrap().success());
    let root = folder.path().join("redfish");
    let (mock, _) = service(&json!({}), move |_, path| match std::fs::read(root.join(path).join("index.json")) {
        Ok(resource) => answer(200, resource),
        Err(_) => answer(404, ""),
    });
    let run = ReceiverRun::once(&entry(&mock));
    let lines = run.lines(SOURCE_PREFIX);
    for (start, tag, end) in [
        ("temperature,", "temperature_name=CPU1 Temp,", "[unit=degC] 41"),
        ("temperature,", "sensor_id=AmbientTemp,", "[unit=degC] 22.5"),
        ("temperature,", "processor_id=FPGA1,", "[unit=degC] 41"),
        ("fan_speed,", "fan_name=BaseBoard System Fan,", "[unit=RPM] 2100i"),
        ("consumed_watts,", "chassis_typ=RackMount,", "[interval_in_minutes=30] [unit=watts] 344"),
        ("power,", "sensor_id=TotalPower,", "[unit=watts] 374"),
        ("consumed_power,", "type=socket", "[unit=watts] 82"),
    ] {
        assert!(lines.iter().any(|line| line.starts_with(start) && line.contains(tag) && line.ends_with(end)), "{tag}");
    }
    assert!(!lines.concat().contains("CPU2 Temp") && !lines.concat().contains("PS2InputPower"));
    assert_eq!((run.log(), run.refused()), (vec![], 0));
}

#[test]
fn each_entry_overrides_the_receiver() {
    let (mock, _) = fixture_service();
    let (other, _) = fixture_service();
    let clients = json!([
        {"host_list": "n[1,2-3]"},
        {"host_list": "all", "disable_power_metrics": false},
        {"host_list": "no-processors", "disable_processor_metrics": true},
        {"host_list": "no-sensors", "disable_sensors": true},
        {"host_list": "no-sensor-metrics", "disable_sensor_metrics": true},
        {"host_list": "no-thermal", "disable_thermal_metrics": true},
        {"host_list": "no-temperature", "exclude_metrics": ["temperature"]},
        {"host_list": "elsewhere", "endpoint": other.url() + "/%h-bmc"},
        {"host_list": "stranger", "username": "you"},
        {"host_list": "locked", "password": "barley"},
    ]);
    let changes =
        json!({"fanout": 2, "disable_power_metrics": true, "exclude_metrics": ["power"], "client_config": clients});
    let run = ReceiverRun::once(&with(&entry(&mock), changes));
    let hosts =
        "n1 n2 n3 all no-processors no-sensors no-sensor-metrics no-thermal no-temperature elsewhere stranger locked";
    assert_eq!(
        Vec::from_iter(hosts.split(' ').map(|host| message_count(&run, host))),
        [6, 6, 6, 10, 4, 4, 4, 4, 3, 6, 0, 0]
    );
    assert_eq!(BTreeSet::from_iter(other.requests().iter().map(requested_host)), ["elsewhere-bmc"].into());
    assert_eq!((requests_for(&mock, "Power"), mock.most_at_once() <= 2), (1, true));

    run.assert_failure("locked: /redfish/v1/Chassis: the login was refused");
    assert_eq!(mock.requests().iter().filter(|request| request.body.contains("barley")).count(), 1);
    assert!(!run.log().concat().contains("barley"));
}

#[test]
fn a_bad_resource_or_host_costs_no_other() {
    let (elsewhere, _) = fixture_service();
    let foreign = format!("{}/n1/redfish/v1/Power", elsewhere.url());
    let (mock, _) = service(&json!({}), move |host, path| match (host, path) {
        ("broken", "Sensors/hot") => answer(500, ""),
        ("garbled", "Thermal") => answer(200, "<html>"),
        ("odd", "Thermal") => answer(200, r#"{"Fans": 3, "Temperatures": [null, {"ReadingCelsius": "warm"}]}"#),
        ("moved", "Power") => with_headers(answer(307, ""), &[("location", &foreign)]),
        ("linked", "Chassis/1") => answer(200, json!({"Power": {"@odata.id": foreign}}).to_string()),
        ("down", _) => answer(503, ""),
        _ => fixture(path),
    });
    let hosts = ["well", "broken", "garbled", "odd", "moved", "linked", "down"];
    let run = ReceiverRun::once(&with(&entry(&mock), json!({"client_config": [{"host_list": hosts.join(",")}]})));
    assert_eq!(
        hosts.map(|host| message_count(&run, host)),
        [METRICS, METRICS - 1, METRICS - 2, METRICS - 2, METRICS - 4, 2, 0]
    );
    run.assert_failure("broken: /redfish/v1/Sensors/hot: 500 Internal Server Error");
    run.assert_failure("(5 of 7 failing)");
    assert_eq!((run.refused(), elsewhere.requests().len()), (1, 0));
}

#[test]
fn a_silent_host_runs_into_the_timeout() {
    let mock = MockUpstream::start(|_| None);
    ReceiverRun::once(&with(&entry(&mock), json!({"http_timeout": "50ms"}))).assert_failure("no answer in time");
}

#[test]
fn the_session_is_kept_and_renewed_and_resources_without_metrics_are_left_alone() {
    let (mock, tokens) = fixture_service();
    let run = ReceiverRun::start(&with(&entry(&mock), json!({"interval": "10ms"})));
    run.wait(|messages| messages.len() >= 3 * METRICS);
    assert_eq!(
        ["Logins", "Sensors/rail", "Processors/2/ProcessorMetrics"].map(|path| requests_for(&mock, path)),
        [1; 3]
    );

    tokens.lock().unwrap().clear();
    let count = run.messages().len();
    run.wait(|messages| messages.len() >= count + 2 * METRICS);
    assert_eq!((requests_for(&mock, "Logins"), run.stop().log()), (2, vec![]));
}

#[test]
fn a_service_without_sessions_gets_basic_authentication() {
    let mock = MockUpstream::start(|request| match requested_resource(request) {
        "Logins" => answer(405, ""),
        path if path.is_empty() || request.header("authorization") == BASIC_LOGIN => fixture(path),
        _ => answer(401, ""),
    });
    assert_eq!(ReceiverRun::once(&entry(&mock)).messages().len(), METRICS);
}

#[test]
fn certificates_are_verified_on_request() {
    let own = LoopbackCertificate::new();
    let other = LoopbackCertificate::new();
    let (mock, _) = service(&own.files, |_, path| fixture(path));
    let secure = with(&entry(&mock), json!({"endpoint": format!("https://127.0.0.1:{}/%h", mock.port)}));
    for (trust, count) in [
        (json!({}), METRICS),
        (json!({"http_insecure": false}), 0),
        (json!({"ca_file": own.files["cert_file"]}), METRICS),
        (json!({"ca_file": other.files["cert_file"]}), 0),
    ] {
        assert_eq!(ReceiverRun::once(&with(&secure, trust)).messages().len(), count);
    }
}

#[test]
fn the_rules_of_an_entry_are_offered_to_the_router() {
    let (mock, _) = fixture_service();
    let rules = json!({"drop_messages": ["power"]});
    let clients = json!([{"host_list": "n1"}, {"host_list": "n[2-3]", "process_messages": rules}]);
    let (receiver, warnings) = configure("bmcs", &with(&entry(&mock), json!({"client_config": clients})));
    let receiver = receiver.unwrap();
    let [offered] = receiver.host_rules() else { panic!("one entry has rules") };
    assert_eq!(offered.hostnames, ["n2", "n3"]);
    assert_eq!((offered.process_messages.to_json(), warnings), (rules.to_string(), vec![]));
}

#[test]
fn configuration_errors() {
    let (mock, _) = fixture_service();
    assert_config_errors(
        &entry(&mock),
        &[
            (json!({"endpoint": null}), "\"endpoint\" is missing"),
            (json!({"endpoint": "%h-bmc"}), "endpoint: expected a URL"),
            (json!({"endpoint": "https://me:sesame@%h"}), "holds no login"),
            (json!({"client_config": [{"host_list": "a@b"}]}), "can't hold '@'"),
            (json!({"client_config": [{"host_list": "n[1-2]"}, {"host_list": "n2"}]}), "n2 is in an earlier entry"),
        ],
    );
    assert_eq!(mock.requests().len(), 0);
}
