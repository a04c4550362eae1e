//! Sets up a server that has no configuration file: it monitors this machine, and makes its own administrator.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;
use ccrt_accounts::{Accounts, Principal, Role, User};
use ccrt_agent::{Agent, AgentHandle, RunMode};
use ccrt_config::ConfigNode;
use ccrt_jobs::JobArchive;
use ccrt_jobs::archive::ArchiveLocation;
use ccrt_sinks::SinkRegistry;
use ccrt_store::MetricStore;
use ccrt_system::{Host, Hwthread};
use serde_json::{Value, json};

use super::user::random_password;
use crate::logging::with_warnings;
use crate::process_context::process_context;
use crate::store_sink::OpenStoreSink;
use crate::text_io::print;

/// The name of the cluster that consists of this machine.
const CLUSTER: &str = "local";

/// The user name of the first administrator.
const ADMINISTRATOR: &str = "admin";

/// The embedded agent's interval, which is also the timestep of the cluster's metrics.
const INTERVAL_SECONDS: u32 = 5;

/// The embedded agent's configuration, with the placeholder `INTERVAL`.
const AGENT_CONFIG_TEMPLATE: &str = include_str!("first_start.json");

/// Writes the cluster `local` to the archive. Each start does so anew, since the machine may have changed.
pub(super) fn write_local_cluster(archive: &ArchiveLocation) -> Result<()> {
    let host = Host::default();
    let hwthreads = host.hwthreads();
    let all_ids: Vec<_> = hwthreads.iter().map(|hwthread| hwthread.id).collect();
    let topology = json!({
        "node": all_ids,
        "socket": group_ids(&hwthreads, |hwthread| hwthread.socket),
        "memoryDomain": group_ids(&hwthreads, |hwthread| hwthread.numa_domain),
        "core": group_ids(&hwthreads, |hwthread| hwthread.core),
    });
    let metrics = [
        metric_config("cpu_user", "", "%", "hwthread", "avg"),
        metric_config("cpu_system", "", "%", "hwthread", "avg"),
        metric_config("cpu_iowait", "", "%", "hwthread", "avg"),
        metric_config("cpu_load", "", "", "node", "avg"),
        metric_config("mem_used", "G", "B", "node", "sum"),
        metric_config("net_bw", "", "B/s", "node", "sum"),
    ];
    let cluster = json!({
        "name": CLUSTER,
        "metricConfig": metrics,
        "subClusters": [{"name": "this machine", "nodes": host.name(), "topology": topology}],
    });

    let content = serde_json::to_vec_pretty(&cluster)?;
    JobArchive::open(archive)?.put_cluster(Path::new("this machine's cluster"), &content)?;
    Ok(())
}

/// Returns the ids of the hwthreads, in one list for each number that `group_of` gives, such as their socket.
fn group_ids(hwthreads: &[Hwthread], group_of: fn(&Hwthread) -> u32) -> Vec<Vec<u32>> {
    let mut groups = BTreeMap::<u32, Vec<u32>>::new();
    for hwthread in hwthreads {
        groups.entry(group_of(hwthread)).or_default().push(hwthread.id);
    }
    groups.into_values().collect()
}

/// Returns one entry of a cluster's `metricConfig`.
fn metric_config(name: &str, unit_prefix: &str, unit_base: &str, scope: &str, aggregation: &str) -> Value {
    json!({
        "name": name,
        "unit": {"prefix": unit_prefix, "base": unit_base},
        "scope": scope,
        "aggregation": aggregation,
        "timestep": INTERVAL_SECONDS,
    })
}

/// Adds the user `admin` and prints the password, unless that name is taken or there is an administrator.
///
/// Only the password's hash is kept.
pub(super) fn add_first_administrator(accounts: &Accounts, url: &str) -> Result<()> {
    let users = accounts.users(&Principal::service())?;
    if users.iter().any(|user| user.roles.contains(&Role::Admin) || user.username == ADMINISTRATOR) {
        return Ok(());
    }

    let user = User { username: ADMINISTRATOR.into(), roles: [Role::Admin, Role::Api].into(), ..User::default() };
    let password = random_password()?;
    accounts.add_user(&Principal::service(), &user, &password)?;
    print(&format!(
        "Open {url} and log in. This is the only time that the password is shown.\n\
         user:     {ADMINISTRATOR}\n\
         password: {password}\n"
    ))
}

/// An agent that runs in the server's process and writes to its store. Dropping this value stops the agent.
pub(super) struct EmbeddedAgent {
    handle: Arc<AgentHandle>,
    /// The agent's thread. It is `None` only during the drop.
    thread: Option<JoinHandle<()>>,
}

impl EmbeddedAgent {
    pub(super) fn start(store: Arc<MetricStore>) -> Result<Self> {
        let mut sinks = SinkRegistry::default();
        sinks.add_local("server", OpenStoreSink { store, cluster: CLUSTER.into() });
        let config = AGENT_CONFIG_TEMPLATE.replace("INTERVAL", &format!("{INTERVAL_SECONDS}s"));
        let agent = with_warnings(|warnings| {
            let root = ConfigNode::parse("first_start.json", &config, warnings)?;
            Agent::configure(&root, process_context(None), sinks)
        })?;

        let handle = agent.handle();
        let thread = std::thread::Builder::new().name("agent".into()).spawn(move || {
            if let Err(error) = agent.run(RunMode::Forever) {
                tracing::error!("the embedded agent: {error}");
            }
        })?;
        Ok(Self { handle, thread: Some(thread) })
    }
}

impl Drop for EmbeddedAgent {
    fn drop(&mut self) {
        self.handle.stop();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
