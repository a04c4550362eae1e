//! Swaps the modules of the soak's nodes and relays while the samples flow.
//!
//! The soak is a long test of agents and servers under load and faults, which runs in numbered rounds. The nodes form a
//! fleet, which gets a module by an order (a signed instruction over NATS). A shadow is a candidate version of a module
//! that runs on a copy of the messages, with no effect.

use ccrt_api::{AdminClient, AdminClientError};
use serde_json::{Value, json};

use super::cluster::{SURVIVOR, SoakCluster};
use super::load::DROPPED_METRIC;
use crate::servers::process::wait_until;
use crate::stamp_guest::{stamp_variant, upload_metadata};
use crate::support::repository_path;

/// Returns the settings of the nodes' module in `round`.
pub(super) fn rules(round: u64) -> Value {
    let tag = json!({"if": "true", "key": "by", "value": (round % 3).to_string()});
    json!({"process_messages": {"drop_messages": [DROPPED_METRIC], "add_tags_if": [tag]}})
}

/// Rolls out the round's rules to the fleet, whose nodes may just have lost NATS or been restarted, and waits until
/// both nodes run them.
pub(super) fn swap_the_nodes_module(cluster: &SoakCluster, round: u64) {
    let code = repository_path("guests/builtin/components/rules.wasm");
    let push = ["module", "push", "m", code.to_str().unwrap(), "--settings", "settings.json"];
    let fleet = ["--fleet", "fleet.json", "--key", "key", "--canaries", "0", "--soak", "0", "--timeout", "100s"];
    cluster
        .operator_dir
        .write("settings.json", rules(round).to_string())
        .run(&[&push[..], &fleet].concat())
        .expect(0, &[]);
    for node in &cluster.nodes {
        wait_until("the order to be carried out", || {
            node.module().active.is_some_and(|entry| entry.release.version == round)
        });
    }
}

/// Gives a relay a shadow that is promoted, a version that is rolled back, and then a version that traps.
fn swap(relay: &AdminClient, round: u64) -> Result<(), AdminClientError> {
    let code = stamp_variant(round as usize % 2);
    relay.push(
        "m",
        &ccrt_api::UploadMetadata { shadow: true, ..upload_metadata(&code, json!({"label": "shadow"})) },
        &code,
    )?;
    relay.promote("m")?;
    relay.push("m", &upload_metadata(&code, json!({"label": "taken back"})), &code)?;
    relay.roll_back("m")?;
    relay.push("m", &upload_metadata(&code, json!({"label": "faulty", "traps": "m0"})), &code)?;
    Ok(())
}

/// Runs `work` while both relays swap their modules. The second relay may be killed or stopped during any of these
/// changes, so its requests may fail.
pub(super) fn while_the_relays_swap(cluster: &mut SoakCluster, round: u64, work: impl FnOnce(&mut SoakCluster)) {
    std::thread::scope(|scope| {
        for (index, relay) in cluster.relays.iter().map(|relay| relay.client()).enumerate() {
            scope.spawn(move || match swap(&relay, round) {
                Err(error) if index == SURVIVOR => panic!("{error}"),
                Err(AdminClientError::Refused(reason)) => assert!(reason.contains("the agent is stopping"), "{reason}"),
                _ => {}
            });
        }
        work(cluster);
    });
}
