//! A store with its listener and its subscriptions.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ccrt_network::ShutdownTrigger;

use crate::{MetricStore, StoreApi, StoreConfig, StoreUnavailable};

/// How long a stop waits for the requests in progress.
const PATIENCE: Duration = Duration::from_secs(10);

/// A store that answers requests.
pub struct StoreService {
    store: Arc<MetricStore>,
    stopper: ShutdownTrigger,
    /// Disconnects when the listener and all subscriptions have ended.
    ended: mpsc::Receiver<()>,
}

impl StoreService {
    /// Serves `store` on the port that [`StoreConfig::bind`] has opened.
    pub fn start(config: StoreConfig, store: MetricStore) -> io::Result<Self> {
        let store = Arc::new(store);
        let stopper = ShutdownTrigger::default();
        let (running, ended) = mpsc::channel();
        for subscription in config.engine.subscriptions {
            subscription.start(store.clone(), stopper.subscribe(), running.clone()).map_err(io::Error::other)?;
        }
        let api = StoreApi::new(store.clone(), config.access, config.bodies, config.has_manual);
        let serving = config.listener.serve(Arc::new(api), stopper.subscribe());
        ccrt_network::runtime()?.spawn(async move {
            serving.await.unwrap_or_else(|error| tracing::error!("can't serve the API: {error}"));
            drop(running);
        });
        tracing::info!("the store has {} series, and listens on {}", store.shared.tree.series(), config.address);
        Ok(Self { store, stopper, ended })
    }

    /// The store.
    pub fn store(&self) -> &Arc<MetricStore> {
        &self.store
    }

    /// Finishes what is in progress, and closes the store.
    pub fn stop(self) -> Result<(), StoreUnavailable> {
        drop(self.stopper);
        let _ = self.ended.recv_timeout(PATIENCE);
        self.store.close()
    }
}
