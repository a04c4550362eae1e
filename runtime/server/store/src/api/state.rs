//! The state that the handlers of the store's API share.

use std::sync::Arc;

use ccrt_network::{BodyBudget, HttpError, JSON_CONTENT_TYPE, Response, reply_as};
use hyper::StatusCode;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::access::StoreAccess;
use crate::MetricStore;

/// The state that every handler of the API gets: the store, the access rule, and the limits on requests.
pub(super) struct StoreApiState {
    pub(super) store: Arc<MetricStore>,
    pub(super) access: StoreAccess,
    /// The limit on the memory that request bodies take.
    pub(super) bodies: BodyBudget,
    /// One permit for each read that may run at the same time, on a thread of its own.
    read_permits: Arc<Semaphore>,
}

impl StoreApiState {
    pub(super) fn new(store: Arc<MetricStore>, access: StoreAccess, bodies: BodyBudget) -> Self {
        let parallel_reads = std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 16);
        Self { store, access, bodies, read_permits: Arc::new(Semaphore::new(parallel_reads)) }
    }

    /// Runs `read` on a thread that may block, and returns its result as a JSON response.
    pub(super) async fn read_as_json<T: Serialize>(
        &self,
        read: impl FnOnce(&MetricStore) -> Result<T, HttpError> + Send + 'static,
    ) -> Result<Response, HttpError> {
        let store = self.store.clone();
        let permit = self.read_permits.clone().acquire_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let mut json = serde_json::to_vec(&read(&store)?).map_err(HttpError::internal)?;
            json.push(b'\n');
            Ok(reply_as(JSON_CONTENT_TYPE, StatusCode::OK, json))
        });
        task.await.map_err(HttpError::internal)?
    }
}
