//! Tests the receiver `ipmi`.
//!
//! One test runs the real `ipmi-sensors` against OpenIPMI's simulator. The others run a script in its place.
//!
//! A BMC is a server's management controller, whose sensors IPMI reads.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{ReceiverRun, assert_config_errors, configure, with};
use crate::process::{ExternalServer, free_port};

/// The start of the meta `source` of the receiver's messages.
const SOURCE_PREFIX: &str = "IPMIReceiver";

/// A password with every character that FreeIPMI's configuration file has to escape.
const PASSWORD: &str = r#"a"b#c\d"#;

/// A sensor of the simulated BMC.
struct SimulatedIpmiSensor {
    name: &'static str,
    /// The sensor's type, as the IPMI specification numbers it.
    sensor_type: u8,
    /// The sensor's unit, as the IPMI specification numbers it.
    unit: u8,
    /// The factor from `raw_reading` to the value in that unit.
    factor: u8,
    raw_reading: u8,
}

const SENSORS: [SimulatedIpmiSensor; 5] = [
    SimulatedIpmiSensor { name: "01-CPU1 Temp", sensor_type: 1, unit: 1, factor: 1, raw_reading: 41 },
    SimulatedIpmiSensor { name: "VOLT_12V", sensor_type: 2, unit: 4, factor: 1, raw_reading: 12 },
    SimulatedIpmiSensor { name: "PSU1 Current", sensor_type: 3, unit: 5, factor: 1, raw_reading: 2 },
    SimulatedIpmiSensor { name: "Fan1 Tach", sensor_type: 4, unit: 18, factor: 100, raw_reading: 54 },
    SimulatedIpmiSensor { name: "Sys Power", sensor_type: 11, unit: 6, factor: 2, raw_reading: 160 },
];

/// Returns the simulator's commands that add a sensor and its Full Sensor Record, in the specification's layout.
fn add_sensor(number: u8, sensor: SimulatedIpmiSensor) -> String {
    let SimulatedIpmiSensor { name, sensor_type, unit, factor, raw_reading } = sensor;
    let mut record = [0; 48];
    // In order: record id (2 bytes), version, record type, remaining length, owner, LUN, sensor number, entity and
    // its instance, initialization, capabilities, sensor type and reading type.
    record[..14].copy_from_slice(&[
        number,
        0,
        0x51,
        1,
        43 + name.len() as u8,
        0x20,
        0,
        number,
        7,
        1,
        0x7f,
        0,
        sensor_type,
        1,
    ]);
    record[21] = unit;
    record[24] = factor;
    // The top two bits say that the name is 8-bit text, and the low bits give its length.
    record[47] = 0xc0 + name.len() as u8;

    let bytes: String = record.iter().chain(name.as_bytes()).map(|byte| format!(" {byte:#04x}")).collect();
    let sensor = format!("0x20 0 {number}");
    let no_events = " 000000000000000".repeat(4);
    format!(
        "sensor_add {sensor} {sensor_type} 1\nmain_sdr_add 0x20{bytes}\nsensor_set_value {sensor} {raw_reading} 0\n\
         sensor_set_event_support {sensor} enable scanning none{no_events}\n"
    )
}

/// Starts OpenIPMI's simulator on loopback, with [`SENSORS`] and the user `monitor`.
fn simulator() -> ExternalServer {
    let mut server = ExternalServer::new("ipmi_sim");
    let auths = ["callback", "user", "operator", "admin"].map(|level| format!("allowed_auths_{level} md5\n")).concat();
    let lan = format!(
        "name \"bmc\"\nset_working_mc 0x20\nstartlan 1\naddr 127.0.0.1 {}\npriv_limit admin\n{auths}\
         guid a123456789abcdefa123456789abcdef\nendlan\nuser 2 true \"monitor\" \"{PASSWORD}\" admin 10 md5\n",
        server.port
    );
    let sensors: String = (1..).zip(SENSORS).map(|(number, sensor)| add_sensor(number, sensor)).collect();
    let bmc =
        format!("mc_setbmc 0x20\nmc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02\n{sensors}mc_enable 0x20\n");
    server.write("lan.conf", lan).write("bmc.emu", bmc);
    server.command().args(["-c", "lan.conf", "-f", "bmc.emu", "-s", ".", "-n", "-p"]);
    server.start().wait_until(answers_ping);
    server
}

/// Returns true if the simulator answers RMCP's presence ping.
fn answers_ping(server: &ExternalServer) -> bool {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    socket.send_to(&[6, 0, 0xff, 6, 0, 0, 0x11, 0xbe, 0x80, 0, 0, 0], server.address()).unwrap();
    socket.recv(&mut [0; 64]).is_ok()
}

/// Returns an entry of `client_config` for a host whose BMC is on `port` of loopback.
fn client(host: &str, port: u16, cache: &TempDir, session_timeout_ms: u32) -> Value {
    let cache = format!("--sdr-cache-directory={}", cache.path().display());
    // The simulator needs this workaround for IPMI 2.0.
    let options = [
        cache,
        format!("--session-timeout={session_timeout_ms}"),
        "-Wopensesspriv".into(),
        "--config-file=/dev/null".into(),
    ];
    json!({"host_list": host, "endpoint": format!("ipmi-sensors://127.0.0.1:{port}"), "cli_options": options})
}

#[test]
fn reads_the_simulator_with_both_drivers_beside_hosts_that_fail() {
    let bmc = simulator();
    let caches = [(); 4].map(|()| TempDir::new().unwrap());
    let silent = UdpSocket::bind(("127.0.0.1", free_port())).unwrap();
    let run = ReceiverRun::once(&json!({
        "type": "ipmi",
        "username": "monitor",
        "password": PASSWORD,
        "exclude_metrics": ["voltage"],
        "client_config": [
            client("n1", bmc.port, &caches[0], 60_000),
            with(&client("n2", bmc.port, &caches[1], 60_000), json!({"driver_type": "LAN", "exclude_metrics": ["power"]})),
            with(&client("locked", bmc.port, &caches[2], 10_000), json!({"password": "barley"})),
            client("dead", silent.local_addr().unwrap().port(), &caches[3], 1500),
        ],
    }));
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        [
            "current,hostname=n1,name=psu1_current,type=node [group=IPMI] [unit=Ampere] 2",
            "current,hostname=n2,name=psu1_current,type=node [group=IPMI] [unit=Ampere] 2",
            "fan_speed,hostname=n1,name=fan1,type=node [group=IPMI] [unit=RPM] 5400",
            "fan_speed,hostname=n2,name=fan1,type=node [group=IPMI] [unit=RPM] 5400",
            "power,hostname=n1,name=sys,type=node [group=IPMI] [unit=Watts] 320",
            "temperature,hostname=n1,name=cpu1,type=node [group=IPMI] [unit=degC] 41",
            "temperature,hostname=n2,name=cpu1,type=node [group=IPMI] [unit=degC] 41",
        ]
    );
    run.assert_failure("locked: ipmi-sensors: exit status: 1");
    run.assert_failure("connection timeout");
    assert_eq!((run.refused(), run.log().len()), (0, 2));
}

/// Returns a folder, and the configuration of a receiver that runs `script` in place of `ipmi-sensors`.
///
/// The script runs in that folder, and has the BMC's address in `$host`.
fn scripted(script: &str) -> (TempDir, Value) {
    let folder = TempDir::new().unwrap();
    let text = folder.path().join("text");
    let program = folder.path().join("ipmi-sensors");
    let start = "#!/bin/sh\ncd \"${0%/*}\"\nfor host; do :; done\nhost=${host#--hostname=}\n";
    std::fs::write(&text, format!("{start}{script}\n")).unwrap();
    // Another process makes the program. If this one did, a child of another test could inherit the open
    // file, and the program would then be busy.
    assert!(std::process::Command::new("install").args([&text, &program]).status().unwrap().success());
    let entry = json!({
        "type": "ipmi", "ipmisensors_path": program, "endpoint": "ipmi-sensors://%h-bmc",
        "username": "monitor", "password": "sesame", "client_config": [{"host_list": "n1"}],
    });
    (folder, entry)
}

/// A script that prints one fan, which is named after the BMC.
const ONE_SENSOR: &str = "echo \"$host: 1,$host,Fan,1.00,RPM,'OK'\"";

#[test]
fn kinds_of_sensor() {
    let sensors = [
        "1,Inlet Temp,Temperature,68.00,degrees F,'OK'",
        "2,PWR_GPU_PWR,Power Supply,250.50,Watts,'OK'",
        "3,VOLT_3V3,Voltage,3.30,Volts,'OK'",
        "4,SPD_FAN2,Fan,900.00,RPM,'At or Below (<=) Lower Critical Threshold, really'",
        "5,System Air Flow,Other Units Based Sensor,31.00,CFM,'OK'",
        "6,CPU Utilization,Processor,12.00,%,'OK'",
        "7,DIMM A,B: hot,Temperature,50.00,degrees C,'OK'",
        "8,GPU Utilization,Processor,12.00,%,'OK'",
        "9,Intrusion,Physical Security,N/A,N/A,'OK'",
        "10,Broken,Fan,nan,RPM,'OK'",
        "garbage",
    ];
    let (_folder, entry) = scripted(&(sensors.map(|line| format!("echo \"$host: {line}\"\n")).concat() + "exit 1"));
    let run = ReceiverRun::once(&entry);
    assert_eq!(
        run.lines(SOURCE_PREFIX),
        [
            "air_flow,hostname=n1,name=system,type=node [group=IPMI] [unit=CubicFeetPerMinute] 31",
            "fan_speed,hostname=n1,name=fan2,type=node [group=IPMI] [unit=RPM] 900",
            "power,hostname=n1,name=gpu,type=node [group=IPMI] [unit=Watts] 250.5",
            "temperature,hostname=n1,name=dimm_a,b:_hot,type=node [group=IPMI] [unit=degC] 50",
            "temperature,hostname=n1,name=inlet,type=node [group=IPMI] [unit=degF] 68",
            "utilization,hostname=n1,name=cpu,type=node [group=IPMI] [unit=percent] 12",
            "voltage,hostname=n1,name=3v3,type=node [group=IPMI] [unit=Volts] 3.3",
        ]
    );
    assert_eq!((run.refused(), run.is_failing()), (2, true));
}

#[test]
fn the_login_is_on_no_command_line_and_in_no_log() {
    let (folder, entry) = scripted("echo \"$@\" >$host.arguments; tee $host.file >&2; exit 1");
    let site = folder.path().join("site.conf");
    std::fs::write(&site, "username other\nprivilege-level USER\n  Password old\n").unwrap();
    let own = json!({
        "host_list": "n2", "username": "me", "driver_type": "LAN_2_0",
        "cli_options": ["-W", "authcap", "--config-file", site],
    });
    let run = ReceiverRun::once(&with(
        &entry,
        json!({"k_g": "barley", "driver_type": "LAN", "client_config": [{"host_list": "n1"}, own]}),
    ));
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("n1-bmc.arguments").ends_with(" --driver-type=LAN --hostname=n1-bmc\n"));
    assert!(read("n2-bmc.arguments").ends_with(" -W authcap --driver-type=LAN_2_0 --hostname=n2-bmc\n"));
    assert_eq!(read("n2-bmc.file"), "privilege-level USER\nusername \"me\"\npassword \"sesame\"\nk_g \"barley\"\n");
    run.assert_failure("password \"(secret)\"");
    let public = read("n1-bmc.arguments") + &run.log().concat();
    assert!(!public.contains("sesame") && !public.contains("barley"));
}

#[test]
fn the_fanout_bounds_the_commands() {
    let (_folder, entry) = scripted(&format!("mkdir turn || exit 1; sleep 0.05; rmdir turn; {ONE_SENSOR}"));
    for changes in [
        json!({"fanout": 1, "client_config": [{"host_list": "n[1,2-3]"}, {"host_list": "n4"}]}),
        json!({"client_config": [{"host_list": "n[1,2-4]", "fanout": 1}]}),
    ] {
        let line = |n| format!("fan_speed,hostname=n{n},name=n{n}-bmc,type=node [group=IPMI] [unit=RPM] 1");
        assert_eq!(ReceiverRun::once(&with(&entry, changes)).lines(SOURCE_PREFIX), [1, 2, 3, 4].map(line));
    }
}

#[test]
fn a_stuck_host_delays_no_other_and_is_killed_in_the_end() {
    let wait = "for _ in $(seq 3000); do [ $host = stuck-bmc ] && [ -e text ] && sleep 0.1 || break; done";
    let (_folder, entry) = scripted(&format!("{wait}; {ONE_SENSOR}"));
    let hosts = json!({"interval": "10ms", "timeout": "1h", "client_config": [{"host_list": "stuck,well"}]});
    let run = ReceiverRun::start(&with(&entry, hosts));
    run.wait(|messages| messages.len() >= 3);
    assert!(run.stop().lines(SOURCE_PREFIX).iter().all(|line| line.contains("hostname=well")));

    let run = ReceiverRun::once(&with(&entry, json!({"timeout": "50ms", "client_config": [{"host_list": "stuck"}]})));
    run.assert_failure("and was killed");
}

#[test]
fn configuration_errors() {
    let (_folder, entry) = scripted("");
    let options = |options: Value| json!({"client_config": [{"host_list": "n1", "cli_options": options}]});
    assert_config_errors(
        &entry,
        &[
            (json!({"client_config": []}), "at least one entry"),
            (json!({"client_config": [{}]}), "\"host_list\" is missing"),
            (json!({"client_config": [{"host_list": "n[2-1]"}]}), "client_config[0].host_list: expected a number"),
            (json!({"username": null}), "\"username\" is missing, here and in the receiver"),
            (json!({"password": null}), "\"password\" is missing"),
            (json!({"endpoint": "ipmitool://%h"}), "expected ipmi-sensors://HOST"),
            (json!({"endpoint": "ipmi-sensors://"}), "expected ipmi-sensors://HOST"),
            (json!({"endpoint": "ipmi-sensors://%h,other"}), "expected ipmi-sensors://HOST"),
            (json!({"driver_type": "KCS"}), "choose from LAN, LAN_2_0"),
            (options(json!(["--pass=x"])), "set \"password\" instead"),
            (options(json!(["--k-g", "x"])), "set \"k_g\" instead"),
            (options(json!(["--fanout=3"])), "set \"fanout\" instead"),
            (options(json!(["-v"])), "the form of the output"),
        ],
    );
    let (result, _warnings) = configure("bad", &with(&entry, options(json!(["-bpbarley"]))));
    let error = result.err().unwrap().to_string();
    assert!(error.contains("cli_options[0]") && !error.contains("barley"), "{error}");
}
