//! Fuzzes configuration files and their values, `.env`, and lists of hosts.

use std::time::Duration;

use ccrt_config::{ByteSize, ConfigNode, ConfigValue, ConfigWarnings, expand_host_list, parse_dotenv};

/// Reads the node and the nodes below it as several types, and makes errors that point into each.
fn exercise_node(node: &ConfigNode) {
    let _ = node.get::<Duration>();
    let _ = node.get::<ByteSize>();
    let _ = node.get::<usize>();

    for (at_key, offset) in [(false, None), (true, Some(1)), (false, Some(3))] {
        assert!(node.error_inside(at_key, offset, "the reason").to_string().contains("the reason"));
    }

    match node.value() {
        ConfigValue::List(items) => {
            for item in items.iter().take(20) {
                exercise_node(item);
            }
        }
        ConfigValue::Object(entries) => {
            for (_, value) in entries.iter().take(20) {
                exercise_node(value);
            }
        }
        _ => {}
    }
}

/// Checks that whatever is read as JSON or as YAML reaches a guest as JSON that means the same.
pub(crate) fn files(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let warnings = ConfigWarnings::default();
    let roots: Vec<_> =
        ["a.json", "a.yml"].into_iter().flat_map(|file| ConfigNode::parse(file, &text, &warnings)).collect();

    for root in &roots {
        exercise_node(root);
        let json = root.to_json();
        assert_eq!(ConfigNode::parse("b.json", &json, &warnings).unwrap().to_json(), json);
    }
    !roots.is_empty()
}

/// Checks that the environment can hold every variable, and that the variable reads back once it is quoted.
pub(crate) fn dotenv(input: &[u8]) -> bool {
    let Ok(variables) = parse_dotenv(&String::from_utf8_lossy(input)) else { return false };
    for (name, value) in &variables {
        assert!(!name.is_empty() && !name.contains(['=', '\0']) && !value.contains('\0'));
        let quoted = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        assert_eq!(parse_dotenv(&format!("{name}=\"{quoted}\"")).unwrap(), [(name.clone(), value.clone())]);
    }
    !variables.is_empty()
}

/// Checks that an expanded host is safe in a URL and as an argument, and names itself alone.
pub(crate) fn host_lists(input: &[u8]) -> bool {
    let Ok(hosts) = expand_host_list(&String::from_utf8_lossy(input)) else { return false };
    for host in hosts.first().into_iter().chain(hosts.last()) {
        assert!(host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)), "{host}");
        assert!(!host.starts_with('-'), "{host} looks like an option");
        assert!(expand_host_list(host).unwrap().iter().eq([host]));
    }
    true
}
