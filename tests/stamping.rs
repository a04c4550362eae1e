//! Agents with the guest `stamp`, whose label shows which version runs.

use ccrt_api::{UploadMetadata, digest_of};
use serde_json::{Value, json};

use crate::lines::parse;
use crate::running::Agent;
use crate::servers::process::wait_for;
use crate::support::{Run, guest, merged};

/// An agent whose router runs the module `m`, with the label `file`.
pub(crate) fn stamping(more: Value) -> Agent {
    let module = json!({"path": guest("stamp"), "config": {"label": "file"}, "limits": {"call": "60s"}});
    Agent::new(merged(json!({"modules": {"m": module}, "router": {"process_messages": {"modules": ["m"]}}}), &more))
}

/// The guest `stamp` with another digest: it ends with a custom section of about `padding` bytes.
pub(crate) fn variant(padding: usize) -> Vec<u8> {
    let mut code = std::fs::read(guest("stamp")).unwrap();
    code.push(0);
    prost::encoding::encode_varint(2 + padding as u64, &mut code);
    code.extend(b"\x01x");
    code.resize(code.len() + padding, 0);
    code
}

pub(crate) fn upload(code: &[u8], settings: Value) -> UploadMetadata {
    UploadMetadata { digest: digest_of(code), settings: Some(settings.to_string()), ..UploadMetadata::default() }
}

/// Pushes the guest `stamp` with the command line.
pub(crate) fn push(agent: &Agent, settings: Value, more: &[&str]) -> Run {
    agent.site.write("settings.json", settings.to_string()).write("m.wasm", variant(0));
    agent.ask(&[&["module", "push", "m", "m.wasm", "--settings", "settings.json"], more].concat())
}

/// The label of the version that takes a message now.
pub(crate) fn label(agent: &Agent) -> String {
    let marker = format!("probe{}", ccrt_system::now());
    agent.write(format!("{marker} value=1"));
    let line =
        wait_for("the probe", || agent.wait_for_lines(1).lines().find(|line| line.starts_with(&marker)).map(parse));
    line[0].series().tag("by").unwrap_or("nobody").to_owned()
}
