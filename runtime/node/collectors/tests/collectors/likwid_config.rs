//! Tests the formulas of the collector `likwid`, the errors in its options, and the conversion of performance groups.

use ccrt_collectors::convert_likwid_group;
use serde_json::{Value, json};

use crate::likwid::{likwid_node, metric};
use crate::support::config_messages;

#[test]
fn formulas() {
    let long_sum = vec!["1"; 50_000].join("+");
    let cases = [
        ("1 + 2*3 - 8/4/2", "6"),
        ("(1+2) * -3", "-9"),
        ("10 - 3 - 2", "5"),
        ("2**3**2 + -2**2", "508"),
        ("7 % 4", "3"),
        ("1.E-01*5e+1 + .5", "5.5"),
        ("max(1, PMC0, 3) + min(4, 5)", "15"),
        ("PMC0 > 20 ? 1 : PMC0 >= 11 && 1 != 2 ? 2 : 3", "2"),
        ("(1 < 1 || 1 <= 1) + (2 == 3)", "1"),
        (" time + gotime * 1000 + num_numadomains/num_sockets ", "4.5"),
        (&long_sum, "50000"),
    ];
    let metrics = cases.map(|(calc, _)| metric("x", calc, "node"));
    let lines = likwid_node(json!({"eventsets": [{"events": {"PMC0": "N1"}, "metrics": metrics}]})).round();
    assert_eq!(lines, cases.map(|(_, value)| format!("x,type=node value={value}")));
}

#[test]
fn a_mistake_in_a_formula_has_its_position() {
    let deep = "(".repeat(100_000);
    for (calc, offset, message) in [
        ("PMC0 + PMC1", 7, "unknown variable \"PMC1\" (did you mean \"PMC0\"?); choose from PMC0, time, inverseClock"),
        ("2 * sqrt(4)", 4, "unknown function \"sqrt\"; choose from min, max"),
        ("(PMC0 + 1", 9, "expected \")\", but the formula ends"),
        ("PMC0 time", 5, "expected an operator, found \"time\""),
        ("1 + * 2", 4, "expected a number, a name or \"(\", found \"* 2\""),
        ("1.2.3", 0, "expected a number such as 64 or 1.0E-06"),
        ("1 ? 2", 5, "expected \":\""),
        ("1 × 2", 2, "expected an operator"),
        ("", 0, "expected a number, a name or \"(\", but the formula ends"),
        (&deep, 65, "the formula is nested too deeply"),
    ] {
        let set = format!(
            "{{\"events\": {{\"PMC0\": \"E\"}}, \"metrics\": [{{\"name\": \"x\", \"type\": \"node\", \"calc\":\n\"{calc}\"}}]}}"
        );
        let error = config_messages("likwid", &format!("{{\"eventsets\": [{set}]}}"));
        let expected = format!("c.json:2:{}: eventsets[0].metrics[0].calc: {message}", offset + 2);
        assert!(error.starts_with(&expected), "{error}\nisn't\n{expected}");
    }
}

#[test]
fn other_mistakes_name_the_entry_and_the_choices() {
    let with_metric = |metric: Value| json!({"eventsets": [{"events": {"PMC0": "E"}, "metrics": [metric]}]});
    for (options, message) in [
        (json!({"access_mode": "daemon"}), "choose from direct, accessdaemon, perf_event"),
        (json!({"eventsets": [{"events": {}}]}), "eventsets[0].events: an event set needs an event"),
        (json!({"eventsets": [{"events": {"PMC0": "A,B"}}]}), "events.PMC0: expected one counter and one event"),
        (json!({"globalmetrics": [metric("x", "time", "node")]}), "globalmetrics[0].calc: unknown variable \"time\""),
        (with_metric(metric("x", "1", "die")), "choose from hwthread, core, memoryDomain, socket, node"),
        (with_metric(metric("", "1", "node")), "metrics[0]: the name is empty"),
        (with_metric(json!({"name": "x", "calc": "1"})), "the key \"type\" is missing"),
    ] {
        let error = config_messages("likwid", &options.to_string());
        assert!(error.contains(message), "{error}");
    }
}

/// A performance group with a byte order mark, CRLF line ends, and counters whose names begin one another.
const GROUP: &str = "\u{feff}SHORT An example\r\nREQUIRE_NOHT\r\n\r\nEVENTSET\r\nPMC1 N2\r\nPMC10:EDGEDETECT  N3\r\n\
    CBOX0C0:STATE=0x1 N4\r\nCBOX1C0:STATE=0x1F N4\r\n\r\nMETRICS\r\nRuntime (RDTSC) [s] time\r\nRatio  PMC10:EDGEDETECT/PMC1\r\n\
    Lookups [1/s] 1.E+00*(CBOX0C0:STATE=0x1+CBOX1C0:STATE=0x1F)/time\r\n\r\nLONG\r\nMETRICS\r\nprose\r\n";

#[test]
fn a_performance_group_becomes_an_event_set_that_runs() {
    let event_set: Value = serde_json::from_str(&convert_likwid_group("G.txt", GROUP).unwrap()).unwrap();
    let expected = json!({
        "events": {"PMC1": "N2", "PMC10:EDGEDETECT": "N3", "CBOX0C0:STATE=0x1": "N4", "CBOX1C0:STATE=0x1F": "N4"},
        "metrics": [
            {"name": "Runtime (RDTSC) [s]", "calc": "time", "type": "hwthread", "publish": true, "unit": "s"},
            {"name": "Ratio", "calc": "PMC10/PMC1", "type": "hwthread", "publish": true},
            {"name": "Lookups [1/s]", "calc": "1.E+00*(CBOX0C0+CBOX1C0)/time", "type": "socket", "publish": true, "unit": "1/s"},
        ],
    });
    assert_eq!(event_set, expected);

    let lines = likwid_node(json!({"eventsets": [event_set]})).round();
    assert_eq!((lines.len(), &*lines[9]), (10, r"Lookups\ [1/s],type=socket,type-id=1,unit=1/s value=8"));
}

#[test]
fn a_bad_group_is_refused_with_its_line() {
    let error = |text| convert_likwid_group("G.txt", text).unwrap_err().to_string();
    assert_eq!(error("{}"), "G.txt: expected a performance group, with events after a line EVENTSET");
    assert_eq!(error("EVENTSET\nPMC0"), "G.txt:2: expected a counter and an event");
}

#[test]
fn a_bad_metric_of_a_group_becomes_a_comment() {
    let text = convert_likwid_group("G.txt", "EVENTSET\nPMC0 E\nMETRICS\nPMC0\nCPI PMC7\nGood PMC0").unwrap();
    let comments =
        "// G.txt:4: left out: expected a name and a formula\n// G.txt:5: left out: unknown variable \"PMC7\"";
    assert!(text.starts_with(comments) && text.contains("\"Good\""), "{text}");
    assert_eq!(config_messages("likwid", &format!("{{\"eventsets\": [{text}]}}")), "");
}
