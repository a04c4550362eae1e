//! The modules that change while the samples flow.

use ccrt_api::{AdminClient, AdminClientError};
use serde_json::{Value, json};

use super::cluster::{Cluster, SURVIVOR};
use super::load::NOISE;
use crate::servers::process::wait_for;
use crate::stamping::{upload, variant};
use crate::support::repository;

/// The settings of the nodes' module in one round.
pub(super) fn rules(round: u64) -> Value {
    let tag = json!({"if": "true", "key": "by", "value": (round % 3).to_string()});
    json!({"process_messages": {"drop_messages": [NOISE], "add_tags_if": [tag]}})
}

/// Through the fleet, whose members may just have lost NATS, or have been started anew.
pub(super) fn swap_the_nodes_module(cluster: &Cluster, round: u64) {
    let code = repository("guests/builtin/components/rules.wasm");
    let push = ["module", "push", "m", code.to_str().unwrap(), "--settings", "settings.json"];
    let fleet = ["--fleet", "fleet.json", "--key", "key", "--canaries", "0", "--soak", "0", "--timeout", "100s"];
    cluster.desk.write("settings.json", rules(round).to_string()).run(&[&push[..], &fleet].concat()).expect(0, &[]);
    for node in &cluster.nodes {
        wait_for("the order to be carried out", || (node.module().active?.release.version == round).then_some(()));
    }
}

/// A shadow that is promoted, a version that traps, and one that is taken back.
fn swap(relay: &AdminClient, round: u64) -> Result<(), AdminClientError> {
    let code = variant(round as usize % 2);
    relay.push("m", &ccrt_api::UploadMetadata { shadow: true, ..upload(&code, json!({"label": "shadow"})) }, &code)?;
    relay.promote("m")?;
    relay.push("m", &upload(&code, json!({"label": "taken back"})), &code)?;
    relay.roll_back("m")?;
    relay.push("m", &upload(&code, json!({"label": "faulty", "traps": "m0"})), &code).map(drop)
}

/// The victim may die in the middle of any of these changes.
pub(super) fn while_the_relays_swap(cluster: &mut Cluster, round: u64, work: impl FnOnce(&mut Cluster)) {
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
