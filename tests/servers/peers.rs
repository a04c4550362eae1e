//! Starts real InfluxDB and Prometheus servers.

use serde_json::{Value, json};

use super::process::{ExternalServer, free_port};
use crate::http::request;

/// Starts InfluxDB 1 with the database `cluster` and the administrator `ada`, whose password is `hunter2`.
pub(crate) fn influxdb() -> ExternalServer {
    let mut server = ExternalServer::new("influxd");
    let settings = format!(
        "reporting-enabled = false\nreporting-disabled = true\nbind-address = \"127.0.0.1:{}\"\n[meta]\ndir = \"meta\"\n[data]\ndir = \"data\"\nwal-dir = \"wal\"\n\
         [monitor]\nstore-enabled = false\n[http]\nbind-address = \"{}\"\nauth-enabled = true\n",
        free_port(),
        server.address()
    );
    server.write("influxdb.conf", settings);
    server.command().args(["-config", "influxdb.conf"]);
    server.start().wait_for_http("/ping");

    for query in
        ["q=CREATE+USER+ada+WITH+PASSWORD+'hunter2'+WITH+ALL+PRIVILEGES", "u=ada&p=hunter2&q=CREATE+DATABASE+cluster"]
    {
        assert_eq!(request(server.port, &format!("POST /query?{query}"), &[], "").unwrap().status, 200);
    }
    server
}

/// Starts a Prometheus that accepts remote writes, and scrapes the jobs in `scrapes` every second.
pub(crate) fn prometheus(scrapes: &Value) -> ExternalServer {
    let mut server = ExternalServer::new("prometheus");
    server.write("prometheus.yml", json!({"global": {"scrape_interval": "1s"}, "scrape_configs": scrapes}).to_string());
    let address = format!("--web.listen-address={}", server.address());
    server.command().args([
        &address,
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.enable-remote-write-receiver",
    ]);
    server.start().wait_for_http("/-/ready");
    server
}
