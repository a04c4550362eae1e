//! Starts and stops the server: its store, its listener, its subscriptions and its background work.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ccrt_accounts::Accounts;
use ccrt_jobs::{JobService, JobWorkers};
use ccrt_network::ShutdownTrigger;
use ccrt_store::{MetricStore, StoreAccess, StoreHooks, StoreOptions, StoreUnavailable};

use crate::config::ServerConfig;
use crate::router::server_router;
use crate::state::ServerState;
use crate::tokens::ServerKeys;

/// The longest time that [`JobServer::stop`] waits for the requests in progress, and then again for the archiver.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// The handle of a running server, through which it is stopped.
pub struct JobServer {
    store: Arc<MetricStore>,
    workers: JobWorkers,
    shutdown: ShutdownTrigger,
    /// A channel without messages, which disconnects when the listener and all subscriptions have ended.
    tasks_ended: mpsc::Receiver<()>,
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
        let store = open_embedded_store(config.engine.options, hooks, &service)?;

        let shutdown = ShutdownTrigger::default();
        let (task_guard, tasks_ended) = mpsc::channel();
        for subscription in config.engine.subscriptions {
            subscription.start(store.clone(), shutdown.subscribe(), task_guard.clone()).map_err(io::Error::other)?;
        }
        config.nats_api.start(&service, &shutdown, &task_guard)?;
        if let Some(directory) = &config.logins.ldap {
            directory.start_periodic_sync(&accounts, shutdown.subscribe())?;
        }

        let has_manual = false;
        // The store checks no token itself, since the policies of the server's routes stand before it.
        let store_router = ccrt_store::api_router(store.clone(), StoreAccess::Open, config.store_bodies, has_manual);
        let state = ServerState::new(service.clone(), accounts, config.options, config.logins, keys);
        let router = server_router(Arc::new(state), &store_router);
        let serving = config.listener.serve_router(router, shutdown.subscribe());
        ccrt_network::runtime()?.spawn(async move {
            if let Err(error) = serving.await {
                tracing::error!("can't serve: {error}");
            }
            drop(task_guard);
        });

        tracing::info!("the server listens on {url}; clusters: {}", service.clusters.0.len());
        Ok(Self { store, workers: JobWorkers::start(service)?, shutdown, tasks_ended })
    }

    /// Returns the embedded store.
    pub fn store(&self) -> &Arc<MetricStore> {
        &self.store
    }

    /// Finishes the work in progress, within a bounded time, and closes the store.
    pub fn stop(self) -> Result<(), StoreUnavailable> {
        drop(self.shutdown);
        let _ = self.tasks_ended.recv_timeout(SHUTDOWN_TIMEOUT);
        self.workers.stop(SHUTDOWN_TIMEOUT);
        self.store.close()
    }
}

/// Opens a store for the clusters' metrics and the configured ones, which take precedence, and gives it to `service`.
fn open_embedded_store(
    mut options: StoreOptions,
    hooks: StoreHooks,
    service: &Arc<JobService>,
) -> io::Result<Arc<MetricStore>> {
    options.metrics = service.clusters.stored_metrics().into_iter().chain(options.metrics).collect();
    let hooks = StoreHooks { running_jobs: Some(service.running_jobs()), ..hooks };
    let store = MetricStore::open(options, hooks)
        .map_err(|error| io::Error::other(format!("can't open the store: {error}")))?;

    let store = Arc::new(store);
    service.set_embedded_store(store.clone());
    Ok(store)
}
