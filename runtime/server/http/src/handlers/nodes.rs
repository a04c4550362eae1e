//! The REST routes for clusters, the states of their nodes, and the nodes' machine states.
//!
//! A *node state* is the scheduler's view of a node, with its health. A *machine state* is a JSON document in which a
//! host describes itself, and which the server stores without reading it.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use ccrt_jobs::{NodeRecord, Result, ServiceError, check_file_name};
use ccrt_network::{JSON_CONTENT_TYPE, Response, reply, reply_as};
use ccrt_system::files::{replace_file, sync_folder};
use hyper::StatusCode;
use serde_json::{Value, json};

use crate::request::RequestContext;
use crate::responses::{json_response, message_response};
use crate::state::ServerState;

/// The lock for writing a machine state. Two writes for one host would otherwise share their temporary file.
static MACHINE_STATE_LOCK: Mutex<()> = Mutex::new(());

/// Returns all clusters, or the one that the parameter `cluster` names.
pub(crate) fn list_clusters(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let all_clusters = &state.service.clusters;
    let clusters = match request.url_value("cluster") {
        Some(name) => std::slice::from_ref(all_clusters.get(name)?),
        None => &all_clusters.0[..],
    };
    json_response(&json!({"clusters": clusters}))
}

/// Records the node states in the body.
pub(crate) fn report_states(state: &ServerState, request: &RequestContext) -> Result<Response> {
    state.service.record_node_states(&request.principal, request.json_body()?)?;
    message_response("success")
}

/// Returns the latest state of each node, in all clusters or in the one that the parameter `cluster` names.
pub(crate) fn list_states(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let records = state.service.database.nodes(&request.principal, request.url_value("cluster"))?;
    let nodes: Vec<_> = records.into_iter().map(node_to_json).collect();
    json_response(&json!({"nodes": nodes}))
}

fn node_to_json(node: NodeRecord) -> Value {
    json!({
        "cluster": node.cluster,
        "subCluster": node.sub_cluster,
        "hostname": node.hostname,
        "time": node.state.time,
        "state": node.state.scheduler,
        "health": node.state.health,
        "jobsRunning": node.state.jobs_running,
        "cpusAllocated": node.state.cpus_allocated,
        "memoryAllocated": node.state.memory_allocated,
        "gpusAllocated": node.state.gpus_allocated,
    })
}

/// Returns the document that a host has last sent to [`put_machine_state`].
pub(crate) fn machine_state(state: &ServerState, request: &RequestContext) -> Result<Response> {
    match std::fs::read(machine_state_file(state, request)?) {
        Ok(content) => Ok(reply_as(JSON_CONTENT_TYPE, StatusCode::OK, content)),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(ServiceError::Missing("this host has sent no state".into()))
        }
        Err(error) => Err(error.into()),
    }
}

/// Stores the body as it is, as the machine state of the host in the path.
pub(crate) fn put_machine_state(state: &ServerState, request: &RequestContext) -> Result<Response> {
    let path = machine_state_file(state, request)?;

    let _lock = ccrt_system::lock(&MACHINE_STATE_LOCK);
    replace_file(&path, |file| file.write_all(&request.body))?;
    if let Some(folder) = path.parent() {
        sync_folder(folder)?;
    }
    Ok(reply(StatusCode::CREATED, ""))
}

/// Returns the file for the cluster and the host in the path. Their names are checked, so it lies inside the folder.
fn machine_state_file(state: &ServerState, request: &RequestContext) -> Result<PathBuf> {
    let Some(folder) = &state.options.machine_state_folder else {
        return Err(ServiceError::Missing("\"machine-state-dir\" isn't set".into()));
    };
    let cluster = request.path_parameter(0);
    let host = request.path_parameter(1);
    check_file_name("cluster", cluster)?;
    check_file_name("host", host)?;
    Ok(folder.join(cluster).join(format!("{host}.json")))
}
