//! Clusters, nodes and the notice.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Mutex;

use ccrt_jobs::{NodeRecord, Result, ServiceError, check_name};
use ccrt_network::{reply, reply_as};
use ccrt_system::files::{replace_file, sync_folder};
use hyper::StatusCode;
use serde_json::json;

use crate::app::App;
use crate::call::{Call, JSON, Outcome, json, message, text};

pub(crate) fn clusters(app: &App, call: &Call) -> Outcome {
    let all = &app.service.clusters;
    let chosen = call.all("cluster").next().map(|name| all.get(name)).transpose()?;
    json(&json!({"clusters": chosen.map_or(&all.0[..], std::slice::from_ref)}))
}

pub(crate) fn report_nodes(app: &App, call: &Call) -> Outcome {
    app.service.report_nodes(&call.viewer, call.json()?)?;
    message("success")
}

pub(crate) fn nodes(app: &App, call: &Call) -> Outcome {
    let shown = |NodeRecord { cluster, hostname, sub_cluster, state, .. }| {
        json!({
            "cluster": cluster, "subCluster": sub_cluster, "hostname": hostname, "time": state.time,
            "state": state.scheduler, "health": state.health, "jobsRunning": state.jobs_running,
            "cpusAllocated": state.cpus_allocated, "memoryAllocated": state.memory_allocated,
            "gpusAllocated": state.gpus_allocated,
        })
    };
    let nodes = app.service.database.nodes(&call.viewer, call.all("cluster").next())?;
    json(&json!({"nodes": nodes.into_iter().map(shown).collect::<Vec<_>>()}))
}

fn machine_state_file(app: &App, call: &Call) -> Result<PathBuf> {
    let folder = app
        .options
        .machine_states
        .as_ref()
        .ok_or_else(|| ServiceError::Missing("\"machine-state-dir\" isn't set".into()))?;
    check_name("cluster", call.argument(0))?;
    check_name("host", call.argument(1))?;
    Ok(folder.join(call.argument(0)).join(format!("{}.json", call.argument(1))))
}

pub(crate) fn machine_state(app: &App, call: &Call) -> Outcome {
    match std::fs::read(machine_state_file(app, call)?) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(ServiceError::Missing("this host has sent no state".into()).into())
        }
        content => Ok(reply_as(JSON, StatusCode::OK, content.map_err(ServiceError::from)?)),
    }
}

pub(crate) fn put_machine_state(app: &App, call: &Call) -> Outcome {
    // Two for one host would share their unfinished file.
    static ALONE: Mutex<()> = Mutex::new(());
    let path = machine_state_file(app, call)?;
    let _alone = ccrt_system::lock(&ALONE);
    replace_file(&path, |file| file.write_all(&call.body))
        .and_then(|()| path.parent().map_or(Ok(()), sync_folder))
        .map_err(ServiceError::from)?;
    Ok(reply(StatusCode::CREATED, ""))
}

pub(crate) fn set_notice(app: &App, call: &Call) -> Outcome {
    call.viewer.require_admin()?;
    app.accounts.set_setting("", "notice", &call.field("new-content"))?;
    text("success")
}
