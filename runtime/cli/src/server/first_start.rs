//! A server without a configuration: it monitors this machine, and makes its own administrator.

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

use crate::logging::with_warnings;
use crate::print;
use crate::store_sink::OpenStoreSink;
use crate::surroundings::surroundings;

const CLUSTER: &str = "local";
const ADMINISTRATOR: &str = "admin";
const SECONDS: u32 = 5;

const AGENT: &str = include_str!("first_start.json");

/// Writes the cluster `local` anew, since the machine may have changed.
pub(super) fn describe_this_machine(archive: &ArchiveLocation) -> Result<()> {
    let host = Host::default();
    let hwthreads = Host::default().hwthreads();
    let parts = |number: fn(&Hwthread) -> u32| {
        let mut parts = std::collections::BTreeMap::<_, Vec<_>>::new();
        for hwthread in hwthreads.iter() {
            parts.entry(number(hwthread)).or_default().push(hwthread.id);
        }
        parts.into_values().collect::<Vec<_>>()
    };
    let metric = |(name, prefix, base, scope, aggregation)| json!({"name": name, "unit": {"prefix": prefix, "base": base}, "scope": scope, "aggregation": aggregation, "timestep": SECONDS});
    let metrics = [
        ("cpu_user", "", "%", "hwthread", "avg"),
        ("cpu_system", "", "%", "hwthread", "avg"),
        ("cpu_iowait", "", "%", "hwthread", "avg"),
        ("cpu_load", "", "", "node", "avg"),
        ("mem_used", "G", "B", "node", "sum"),
        ("net_bw", "", "B/s", "node", "sum"),
    ];
    let all: Vec<_> = hwthreads.iter().map(|hwthread| hwthread.id).collect();
    let topology = json!({"node": all, "socket": parts(|one| one.socket), "memoryDomain": parts(|one| one.numa_domain), "core": parts(|one| one.core)});
    let part = json!({"name": "this machine", "nodes": host.name(), "topology": topology});
    let cluster = json!({"name": CLUSTER, "metricConfig": metrics.into_iter().map(metric).collect::<Value>(), "subClusters": [part]});
    Ok(JobArchive::open(archive)?
        .put_cluster(Path::new("this machine's cluster"), &serde_json::to_vec_pretty(&cluster)?)
        .map(drop)?)
}

/// Unless there is one. Only its password's hash is kept.
pub(super) fn appoint_administrator(accounts: &Accounts, url: &str) -> Result<()> {
    if accounts
        .users(&Principal::service())?
        .iter()
        .any(|user| user.roles.contains(&Role::Admin) || user.username == ADMINISTRATOR)
    {
        return Ok(());
    }
    let user = User { username: ADMINISTRATOR.into(), roles: [Role::Admin, Role::Api].into(), ..User::default() };
    let password = ccrt_auth::random_text(15)?;
    accounts.add_user(&Principal::service(), &user, &password)?;
    print(&format!(
        "Open {url} and log in. This is the only time that the password is shown.\nuser:     {ADMINISTRATOR}\npassword: {password}\n"
    ))
}

/// An agent in the server's process. Dropping it stops it.
pub(super) struct EmbeddedAgent(Arc<AgentHandle>, Option<JoinHandle<()>>);

impl EmbeddedAgent {
    pub(super) fn start(store: Arc<MetricStore>) -> Result<Self> {
        let mut sinks = SinkRegistry::default();
        sinks.add_local("server", OpenStoreSink { store, cluster: CLUSTER.into() });
        let text = AGENT.replace("INTERVAL", &format!("{SECONDS}s"));
        let surroundings = surroundings(None);
        let agent = with_warnings(|warnings| {
            Agent::configure(&ConfigNode::parse("first_start.json", &text, warnings)?, surroundings, sinks)
        })?;
        let control = agent.handle();
        let run = move || {
            agent.run(RunMode::Forever).map_or_else(|problem| tracing::error!("the embedded agent: {problem}"), drop)
        };
        Ok(Self(control, Some(std::thread::Builder::new().name("agent".into()).spawn(run)?)))
    }
}

impl Drop for EmbeddedAgent {
    fn drop(&mut self) {
        self.0.stop();
        self.1.take().map(JoinHandle::join);
    }
}
