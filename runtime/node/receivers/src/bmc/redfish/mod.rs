//! The receiver `redfish`: temperatures, fans and power, from each host's Redfish service.

mod readings;
mod session;
mod walk;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::HttpClient;
use tokio::time::Instant;

use super::clients::{self, DEFAULT_FANOUT, DEFAULT_INTERVAL};
use crate::intake::ReceiverContext;
use crate::polling::{Fanout, Polling, Target};
use crate::{HostRules, Source};
use readings::Readings;
use session::Session;
use walk::{Disabled, Walk};

/// How long a resource that had nothing to report is left alone.
const REDISCOVERY: Duration = Duration::from_secs(15 * 60);

/// Enough to carry a connection from one request to the next, but not from poll to poll: a large
/// cluster has more hosts than the agent has descriptors.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

struct Bmc {
    hostname: String,
    session: Session,
    disabled: Disabled,
    excluded_metrics: Arc<[String]>,
    /// The links that aren't worth a request.
    barren: HashSet<String>,
    discovered_at: Instant,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let mut polling = Polling::every(options.time_limit("interval", DEFAULT_INTERVAL)?);
    let fanout = Fanout::new(options.count("fanout", DEFAULT_FANOUT)?);
    let client = read_client(options)?;
    let disabled = Disabled::default().overridden_by(options)?;
    let mut hostnames = HashSet::new();
    clients::read_each(options, |clients, own| {
        let disabled = disabled.overridden_by(own)?;
        if let Some(process_messages) = own.optional("process_messages")? {
            let hostnames = clients.hosts.iter().map(|(hostname, _)| hostname.clone()).collect();
            polling.host_rules.push(HostRules { hostnames, process_messages });
        }
        let excluded_metrics: Arc<[String]> = clients.excluded_metrics.into();
        for (hostname, endpoint) in clients.hosts {
            if !hostnames.insert(hostname.clone()) {
                return Err(own.node().problem(format!("the host {hostname} is in an earlier entry too")));
            }
            let session = Session::new(client.clone(), &endpoint, clients.username.clone(), clients.password.clone());
            let bmc = Bmc {
                hostname: hostname.clone(),
                session: session.map_err(|fault| clients.endpoint.problem(fault))?,
                disabled,
                excluded_metrics: excluded_metrics.clone(),
                barren: HashSet::new(),
                discovered_at: Instant::now(),
            };
            polling.add(hostname, &fanout, bmc);
        }
        Ok(())
    })?;
    Ok(Box::new(polling))
}

/// BMCs sign their own certificates, so any will do unless the options say otherwise.
fn read_client(options: &mut ObjectReader<'_>) -> Result<HttpClient, ConfigError> {
    let timeout = options.time_limit("http_timeout", Duration::from_secs(10))?;
    let mut client = HttpClient::read(options, timeout)?;
    let is_insecure = options.optional("http_insecure")?.or(options.optional("insecure_skip_verify")?);
    client.skips_verification = is_insecure.unwrap_or(options.child("ca_file").is_none());
    client.idle_timeout = IDLE_TIMEOUT;
    Ok(client)
}

impl Target for Bmc {
    async fn poll(&mut self, intake: &ReceiverContext) -> Result<(), String> {
        if self.discovered_at.elapsed() >= REDISCOVERY {
            self.barren = HashSet::new();
            self.discovered_at = Instant::now();
        }
        let mut readings = Readings::new(&self.hostname, &intake.label, &self.excluded_metrics);
        let outcome = Walk::new(&mut self.session, &mut self.barren).run(self.disabled, &mut readings).await;
        readings.samples.deliver(intake).await;
        outcome
    }

    async fn close(&mut self) {
        self.session.log_out().await;
    }
}
