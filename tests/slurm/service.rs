//! The real job service, with the cluster `alex`.

use serde_json::{Value, json};

use crate::jobs::harness::Backend;
use crate::servers::process::wait_for;
use crate::support::merged;

pub(super) struct Service(pub(super) Backend);

fn cluster() -> Value {
    let rate = json!({"unit": {"base": "F/s", "prefix": "G"}, "value": 1});
    let cores = Vec::from_iter((0..8).map(|core| [core, core + 8]));
    let sockets = [cores[..4].concat(), cores[4..].concat()];
    json!({
        "name": "alex",
        "metricConfig": [{
            "name": "cpu_load", "unit": {"base": ""}, "scope": "node", "aggregation": "avg", "timestep": 1,
            "peak": 16, "normal": 8, "caution": 2, "alert": 1,
        }],
        "subClusters": [{
            "name": "main", "nodes": "a[1-2]", "processorType": "test",
            "socketsPerNode": 2, "coresPerSocket": 4, "threadsPerCore": 2,
            "flopRateScalar": rate, "flopRateSimd": rate, "memoryBandwidth": rate,
            "topology": {"node": cores.concat(), "socket": sockets, "memoryDomain": sockets, "core": cores},
        }],
    })
}

impl Service {
    /// One that doesn't run yet.
    pub(super) fn new(more: &Value) -> Self {
        let backend = Backend::without_clusters(more);
        backend.site.write("archive/alex/cluster.json", cluster().to_string());
        Self(backend)
    }

    pub(super) fn running() -> Self {
        let mut service = Self::new(&json!({}));
        service.0.start();
        service
    }

    /// The adapter's keys for it, and `more`.
    pub(super) fn config(&self, more: Value) -> Value {
        let url = format!("http://127.0.0.1:{}", self.0.port);
        let token = self.0.of("slurm", "api").token;
        merged(json!({"ccRestUrl": url, "ccRestJwt": token}), &more)
    }

    pub(super) fn jobs(&self) -> Vec<Value> {
        self.0.get("/api/jobs/?items-per-page=1000&with-metadata=true")["jobs"].as_array().unwrap().clone()
    }

    /// In rising order, with repetitions.
    pub(super) fn ids(&self) -> Vec<u64> {
        let mut ids: Vec<_> = self.jobs().iter().map(|job| job["jobId"].as_u64().unwrap()).collect();
        ids.sort_unstable();
        ids
    }

    #[track_caller]
    pub(super) fn wait_for(&self, id: u64, state: &str) -> Value {
        let find = || self.jobs().into_iter().find(|job| job["jobId"] == id && job["jobState"] == state);
        wait_for(&format!("job {id} to be {state}"), find)
    }
}
