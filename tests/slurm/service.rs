//! Runs the real job service, with the cluster `alex`.
//!
//! The job service is the part of `runtime server` to which the adapter, `runtime slurm`, reports jobs.

use serde_json::{Value, json};

use crate::jobs::harness::TestBackend;
use crate::servers::process::wait_for;
use crate::support::merged;

/// A real `runtime server` for the adapter to report to, so that a test can check which jobs the server has stored.
pub(super) struct RealJobService {
    pub(super) backend: TestBackend,
}

/// Returns the `cluster.json` of `alex`, which has the nodes `a1` and `a2` and the metric `cpu_load`.
fn alex_cluster() -> Value {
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

impl RealJobService {
    /// Returns a service that doesn't run yet, with `changes` merged into its configuration.
    pub(super) fn new(changes: &Value) -> Self {
        let backend = TestBackend::without_clusters(changes);
        backend.dir.write("archive/alex/cluster.json", alex_cluster().to_string());
        Self { backend }
    }

    /// Starts a service with the usual configuration.
    pub(super) fn running() -> Self {
        let mut service = Self::new(&json!({}));
        service.backend.start();
        service
    }

    /// Returns the adapter's configuration keys for this service, with `changes` merged in.
    pub(super) fn config(&self, changes: Value) -> Value {
        let url = format!("http://127.0.0.1:{}", self.backend.port);
        let token = self.backend.of("slurm", "api").token;
        merged(json!({"ccRestUrl": url, "ccRestJwt": token}), &changes)
    }

    /// Returns the service's jobs, with their metadata.
    pub(super) fn jobs(&self) -> Vec<Value> {
        self.backend.get("/api/jobs/?items-per-page=1000&with-metadata=true")["jobs"].as_array().unwrap().clone()
    }

    /// Returns the Slurm ids of the service's jobs, in rising order and with repetitions.
    pub(super) fn ids(&self) -> Vec<u64> {
        let mut ids: Vec<_> = self.jobs().iter().map(|job| job["jobId"].as_u64().unwrap()).collect();
        ids.sort_unstable();
        ids
    }

    /// Waits until the service has a job with this Slurm id in `state`, and returns the job.
    #[track_caller]
    pub(super) fn wait_for(&self, id: u64, state: &str) -> Value {
        let find = || self.jobs().into_iter().find(|job| job["jobId"] == id && job["jobState"] == state);
        wait_for(&format!("job {id} to be {state}"), find)
    }
}
