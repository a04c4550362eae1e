//! Starts the real servers of the Prometheus family. None of them contacts anything but loopback.

use serde_json::{Value, json};

use crate::process::ExternalServer;

/// Starts a node_exporter with this node's load, CPUs and memory, and the samples in `text`.
pub(crate) fn node_exporter(text: &str) -> ExternalServer {
    let mut server = ExternalServer::new("prometheus-node-exporter");
    let listen = format!("--web.listen-address={}", server.address());
    server.write("own.prom", text);
    let collectors = ["disable-defaults", "loadavg", "cpu", "meminfo", "textfile", "textfile.directory=."];
    server.command().arg(listen).args(collectors.map(|flag| format!("--collector.{flag}")));
    server.start().wait_for_http("/metrics");
    server
}

/// Starts a Prometheus that scrapes `exporters` every second, and has the keys of `more_config` in its configuration.
pub(crate) fn prometheus(exporters: &[&ExternalServer], more_config: Value) -> ExternalServer {
    let targets: Vec<_> = exporters.iter().map(|exporter| exporter.address()).collect();
    let job = json!({"job_name": "node", "scrape_interval": "1s", "static_configs": [{"targets": targets}]});
    let mut server = ExternalServer::new("prometheus");
    let listen = format!("--web.listen-address={}", server.address());
    server.write("prometheus.yml", crate::harness::with(&more_config, json!({"scrape_configs": [job]})).to_string());
    server.command().args([&listen, "--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    server.start().wait_for_http("/-/ready");
    server
}

/// Starts a VictoriaMetrics without data and without a cache of results.
pub(crate) fn victoria_metrics() -> ExternalServer {
    let mut server = ExternalServer::new("victoria-metrics");
    let listen = format!("-httpListenAddr={}", server.address());
    server.command().args([&listen, "-storageDataPath=data", "-memory.allowedBytes=128MB", "-search.disableCache"]);
    server.start().wait_for_http("/health");
    server
}
