//! Runs a store on its own, with its listener and its NATS subscriptions.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ccrt_network::ShutdownTrigger;

use crate::api::api_router;
use crate::{MetricStore, StoreConfig, StoreUnavailable};

/// The longest time that [`StoreService::stop`] waits for the requests in progress.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);

/// A running store that answers HTTP requests and takes lines from its subscriptions.
pub struct StoreService {
    store: Arc<MetricStore>,
    shutdown: ShutdownTrigger,
    /// A channel without messages, which disconnects when the listener and all subscriptions have ended.
    tasks_ended: mpsc::Receiver<()>,
}

impl StoreService {
    /// Serves `store` on the port that [`StoreConfig::bind`] has opened.
    pub fn start(config: StoreConfig, store: MetricStore) -> io::Result<Self> {
        let store = Arc::new(store);
        let shutdown = ShutdownTrigger::default();
        let (task_guard, tasks_ended) = mpsc::channel();
        for subscription in config.engine.subscriptions {
            subscription.start(store.clone(), shutdown.subscribe(), task_guard.clone()).map_err(io::Error::other)?;
        }

        let router = api_router(store.clone(), config.access, config.body_budget, config.serves_api_docs);
        let serving = config.listener.serve_router(router, shutdown.subscribe());
        ccrt_network::runtime()?.spawn(async move {
            if let Err(error) = serving.await {
                tracing::error!("can't serve the API: {error}");
            }
            drop(task_guard);
        });

        tracing::info!("the store has {} series, and listens on {}", store.state.tree.series_count(), config.address);
        Ok(Self { store, shutdown, tasks_ended })
    }

    /// Returns the store.
    pub fn store(&self) -> &Arc<MetricStore> {
        &self.store
    }

    /// Finishes the requests in progress, within a bounded time, and closes the store.
    pub fn stop(self) -> Result<(), StoreUnavailable> {
        drop(self.shutdown);
        let _ = self.tasks_ended.recv_timeout(SHUTDOWN_TIMEOUT);
        self.store.close()
    }
}
