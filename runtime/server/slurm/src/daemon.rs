//! Starts and stops the threads: a follower for each cluster, and those that talk to the job service.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;

use ccrt_network::ShutdownTrigger;
use ccrt_system::lock;
use tokio::sync::mpsc::{self, Sender};

use crate::follower::{Follower, News, Surroundings};
use crate::hook_listener::HookListener;
use crate::outbox::Outbox;
use crate::patience::{Trouble, Waiter, backoff};
use crate::pid_file::PidFile;
use crate::scheduler::{Cluster, Slurm, is_cluster_name};
use crate::service::{Courier, Nats, Route, run_errands};
use crate::state::State;
use crate::{AdapterConfig, HookEndpoint};

const MAX_ERRANDS: usize = 64;

/// A running adapter. It starts whether or not Slurm and the job service answer.
pub struct SlurmAdapter {
    config: Arc<AdapterConfig>,
    stopper: ShutdownTrigger,
    threads: Vec<JoinHandle<()>>,
    followers: Arc<Followers>,
    _pid_file: PidFile,
}

struct Following {
    address: Sender<News>,
    thread: JoinHandle<()>,
}

/// By the name of their cluster.
#[derive(Default)]
pub(crate) struct Followers(Mutex<HashMap<String, Following>>);

fn spawn<T>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(|| drop(work()))
}

impl SlurmAdapter {
    /// Fails if another one runs, or if its files or its socket can't be opened.
    pub fn start(config: AdapterConfig) -> io::Result<Self> {
        let config = Arc::new(config);
        let stopper = ShutdownTrigger::default();
        let followers = Arc::<Followers>::default();
        let waiter = Waiter { runtime: ccrt_network::runtime()?, stop: stopper.subscribe() };
        let pid_file = PidFile::claim(&config.pid_file)?;
        let state = State::open(&config.last_run)?;
        let couriers = couriers(&config, &state, &waiter)?;
        let outbox = couriers.first().ok_or(io::Error::other("jobs have nowhere to go"))?.outbox.clone();
        let listener = waiter.runtime.block_on(HookListener::bind(&config.listen))?;

        let mut threads: Vec<_> =
            couriers.into_iter().map(|courier| spawn("courier", || courier.run())).collect::<io::Result<_>>()?;
        let (errands, to_do) = mpsc::channel(MAX_ERRANDS);
        if let Some(rest) = config.rest.clone() {
            let outbox = outbox.clone();
            let waiter = waiter.clone();
            threads.push(spawn("errands", move || run_errands(&rest, &outbox, to_do, &waiter))?);
        }
        let stop = stopper.subscribe();
        let serving = listener.serve(followers.clone());
        waiter.runtime.spawn(async move { stop.unless_requested(serving).await });
        let errands = config.rest.is_some().then_some(errands);
        let around = Arc::new(Surroundings { config: config.clone(), state, outbox, errands, waiter });
        let all = followers.clone();
        threads.push(spawn("clusters", move || all.find_clusters(&around))?);
        Ok(Self { config, stopper, threads, followers, _pid_file: pid_file })
    }

    /// Ends commands and requests at once. What isn't delivered stays on disk.
    pub fn stop(self) {
        ccrt_system::cancel_commands();
        drop(self.stopper);
        for thread in self.threads {
            drop(thread.join());
        }
        let followers = std::mem::take(&mut *self.followers.lock());
        for following in followers.into_values() {
            drop(following.thread.join());
        }
        if let HookEndpoint::Unix(socket) = &self.config.listen {
            // The next start replaces a socket that stays.
            let _ = std::fs::remove_file(socket);
        }
    }
}

/// The first takes what the followers find. With both REST and NATS, it passes that on to a second.
fn couriers(config: &Arc<AdapterConfig>, state: &State, waiter: &Waiter) -> io::Result<Vec<Courier>> {
    let rest = config.rest.clone().filter(|_| config.submits_by_rest);
    let nats = config.nats.clone().map(|target| Nats::new(target, rest.is_none(), config.request_timeout));
    let routes = rest.map(Route::Rest).into_iter().chain(nats.map(Route::Nats));
    let mut couriers = Vec::<Courier>::new();
    for (route, name) in routes.zip(["outbox", "notices"]) {
        let outbox = Arc::new(Outbox::open(&state.folder.join(name))?);
        let refused = Outbox::open(&state.folder.join(format!("{name}-refused")))?;
        if let Some(first) = couriers.first_mut() {
            first.onward = Some(outbox.clone());
        }
        couriers.push(Courier { config: config.clone(), waiter: waiter.clone(), route, outbox, refused, onward: None });
    }
    Ok(couriers)
}

impl Followers {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Following>> {
        lock(&self.0)
    }

    pub(crate) fn of(&self, cluster: &str) -> Option<Sender<News>> {
        self.lock().get(&cluster.to_lowercase()).map(|follower| follower.address.clone())
    }

    /// Follows each cluster that Slurm names, until the daemon stops.
    fn find_clusters(&self, around: &Arc<Surroundings>) -> Option<()> {
        let slurm = Arc::new(Slurm::new(around.config.command_timeout));
        let interval = around.config.poll_interval;
        let mut listing = Trouble::new("list the clusters");
        let mut naming = Trouble::new("name the local cluster");
        let mut has_checked_rights = false;
        loop {
            let listed = listing.note(slurm.clusters());
            if listed.is_some() && !std::mem::replace(&mut has_checked_rights, true) {
                check_rights(&slurm);
            }
            let local = naming.note(slurm.local_cluster());
            // Without slurmdbd, only the local cluster can be asked.
            let names = listed.or(local.map(|name| vec![name.to_owned()])).unwrap_or_default();
            if let Err(error) = self.follow(names, &slurm, around) {
                tracing::error!("can't start a thread: {error}");
            }
            let failures = listing.failures.max(naming.failures);
            around.waiter.sleep(if failures > 0 { backoff(failures, interval) } else { interval })?;
        }
    }

    fn follow(&self, mut names: Vec<String>, slurm: &Arc<Slurm>, around: &Arc<Surroundings>) -> io::Result<()> {
        names.retain(|name| is_cluster_name(name) && self.of(name).is_none());
        // All note their progress before any of them moves the last-run file on.
        let new = names.iter().map(|name| Follower::new(around.clone(), Cluster::new(slurm.clone(), name.clone())));
        for (name, follower) in names.iter().zip(new.collect::<Vec<_>>()) {
            let mut all = self.lock();
            all.insert(
                name.to_lowercase(),
                Following { address: follower.address.clone(), thread: spawn(name, || follower.run())? },
            );
            tracing::info!("following the cluster {name}");
        }
        Ok(())
    }
}

fn check_rights(slurm: &Slurm) {
    let user = ccrt_system::user_name(rustix::process::geteuid().as_raw());
    if slurm.is_operator(&user) == Ok(false) {
        tracing::warn!(
            "{user} is no operator in Slurm, so it gets no job scripts, and with PrivateData no jobs; \
             run: sacctmgr add user {user} Account=root AdminLevel=operator"
        );
    }
}
