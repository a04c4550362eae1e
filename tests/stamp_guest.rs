//! Sets up agents with the guest `stamp`, which tags each message with a label that shows which version runs.
//!
//! A guest is a running WebAssembly module. An upload is a version of a module that is pushed to a running agent.

use ccrt_api::{UploadMetadata, digest_of};
use serde_json::{Value, json};

use crate::lines::parse;
use crate::servers::process::wait_for;
use crate::support::{FinishedRun, guest_path, merged};
use crate::test_agent::TestAgent;

/// Returns an agent that doesn't run yet, whose router has `stamp` as its module `m`, with the label `file`. `changes`
/// is merged into that configuration.
pub(crate) fn agent_with_stamp(changes: Value) -> TestAgent {
    let module = json!({"path": guest_path("stamp"), "config": {"label": "file"}, "limits": {"call": "60s"}});
    let config = json!({"modules": {"m": module}, "router": {"process_messages": {"modules": ["m"]}}});
    TestAgent::new(merged(config, &changes))
}

/// Returns the code of `stamp` with a digest that depends on `padding`, the size of an appended custom section.
pub(crate) fn stamp_variant(padding: usize) -> Vec<u8> {
    let mut code = std::fs::read(guest_path("stamp")).unwrap();
    // A custom section has the id 0, its length, a name (here `x`) and then any bytes.
    code.push(0);
    prost::encoding::encode_varint(2 + padding as u64, &mut code);
    code.extend(b"\x01x");
    code.resize(code.len() + padding, 0);
    code
}

/// Returns the metadata for uploading `code` with `settings`.
pub(crate) fn upload_metadata(code: &[u8], settings: Value) -> UploadMetadata {
    UploadMetadata { digest: digest_of(code), settings: Some(settings.to_string()), ..UploadMetadata::default() }
}

/// Runs `runtime module push` with further `flags`, to upload `stamp` with `settings` as the module `m`.
pub(crate) fn push_stamp(agent: &TestAgent, settings: Value, flags: &[&str]) -> FinishedRun {
    agent.dir.write("settings.json", settings.to_string()).write("m.wasm", stamp_variant(0));
    agent.run_admin_command(&[&["module", "push", "m", "m.wasm", "--settings", "settings.json"], flags].concat())
}

/// Sends a message, and returns the label of the version that has processed it, or `nobody` if none has.
pub(crate) fn running_label(agent: &TestAgent) -> String {
    let marker = format!("probe{}", ccrt_system::now());
    agent.write(format!("{marker} value=1"));
    let line =
        wait_for("the probe", || agent.wait_for_lines(1).lines().find(|line| line.starts_with(&marker)).map(parse));
    line[0].series().tag("by").unwrap_or("nobody").to_owned()
}
