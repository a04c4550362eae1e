//! Guests, a configuration, uploads and state of the first release, which every later one must take as they are.
//!
//! Nothing in `tests/data/release-1` may ever be regenerated.

use crate::agent::{node, without_times};
use crate::support::{Site, repository};

fn frozen() -> Site {
    let site = node();
    site.copy_in(&repository("tests/data/release-1"), ".").write("proc/uptime", "3600.5 7000.1\n");
    site
}

#[test]
fn a_built_guest_of_each_kind_passes_its_cases() {
    let site = frozen();
    for kind in ["processor", "aggregator", "collector"] {
        let run = site.run(&["test-guest", &format!("guests/{kind}.wasm"), "--cases", &format!("guests/{kind}")]);
        assert!(run.clean().starts_with("ok   case: "));
    }
}

#[test]
fn the_configuration_runs_with_its_upload_and_its_state() {
    let site = frozen();
    let output = site.run(&["run", "--config", "config.json", "--once", "--root", "."]).clean();
    assert_eq!(without_times(&output), [""]);
    assert_eq!(without_times(&site.read("stamped.lp")), [""]);
}
