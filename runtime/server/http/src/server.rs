//! A server, from its start to its stop.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ccrt_accounts::Accounts;
use ccrt_jobs::{JobService, JobWorkers};
use ccrt_network::ShutdownTrigger;
use ccrt_store::{MetricStore, StoreAccess, StoreApi, StoreHooks, StoreUnavailable};

use crate::app::{App, Entrance};
use crate::{ServerConfig, ServerKeys};

/// How long a stop waits for the requests in progress, and then for the archiver.
const PATIENCE: Duration = Duration::from_secs(5);

/// A server that runs.
pub struct JobServer {
    store: Arc<MetricStore>,
    workers: JobWorkers,
    stopper: ShutdownTrigger,
    /// Disconnects when the listener and all subscriptions have ended.
    ended: mpsc::Receiver<()>,
}

impl JobServer {
    /// Opens the store, and serves on the port that [`ServerConfig::bind`] has opened.
    pub fn start(
        config: ServerConfig,
        service: Arc<JobService>,
        accounts: Accounts,
        hooks: StoreHooks,
        keys: ServerKeys,
    ) -> io::Result<Self> {
        let url = config.url();
        let mut options = config.engine.options;
        options.metrics = service.clusters.stored_metrics().into_iter().chain(options.metrics).collect();
        let store = MetricStore::open(options, StoreHooks { running_jobs: Some(service.running_jobs()), ..hooks });
        let store = Arc::new(store.map_err(|error| io::Error::other(format!("can't open the store: {error}")))?);
        service.embed(store.clone());

        let stopper = ShutdownTrigger::default();
        let (running, ended) = mpsc::channel();
        for subscription in config.engine.subscriptions {
            subscription.start(store.clone(), stopper.subscribe(), running.clone()).map_err(io::Error::other)?;
        }
        config.subjects.start(&service, &stopper, &running)?;
        if let Some((interval, directory)) =
            config.logins.directory.clone().and_then(|one| Some((one.sync_interval?, one)))
        {
            let accounts = accounts.clone();
            let stop = stopper.subscribe();
            std::thread::Builder::new().name("ldap".into()).spawn(move || {
                while !stop.is_requested() {
                    directory.sync(&accounts).unwrap_or_else(|error| tracing::error!("can't sync the users: {error}"));
                    std::thread::sleep(interval);
                }
            })?;
        }
        // The gate stands before it.
        let api = StoreApi::new(store.clone(), StoreAccess::Open, config.bodies, false);
        let app = Arc::new(App::new(service.clone(), accounts, api, config.options, config.logins, keys));
        let serving = config.listener.serve(Arc::new(Entrance(app)), stopper.subscribe());
        ccrt_network::runtime()?.spawn(async move {
            serving.await.unwrap_or_else(|error| tracing::error!("can't serve: {error}"));
            drop(running);
        });
        tracing::info!("the server listens on {url}; clusters: {}", service.clusters.0.len());
        Ok(Self { store, workers: JobWorkers::start(service)?, stopper, ended })
    }

    /// The embedded store.
    pub fn store(&self) -> &Arc<MetricStore> {
        &self.store
    }

    /// Finishes what is in progress, within a bounded time, and closes the store.
    pub fn stop(self) -> Result<(), StoreUnavailable> {
        drop(self.stopper);
        let _ = self.ended.recv_timeout(PATIENCE);
        self.workers.stop(PATIENCE);
        self.store.close()
    }
}
