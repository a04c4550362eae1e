//! The receiver `ipmi`: runs FreeIPMI's `ipmi-sensors`, once for each host.

mod command;
pub(crate) mod sensors;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader, choose};
use ccrt_network::Secret;

use super::clients::{self, DEFAULT_FANOUT, DEFAULT_INTERVAL};
use crate::Source;
use crate::intake::ReceiverContext;
use crate::polling::{Fanout, Polling, Target};
use crate::samples::offload;
use command::{ExtraOptions, Invocation};

/// Each command takes one of the runtime's 512 blocking threads, which other receivers need too.
static COMMANDS: LazyLock<Fanout> = LazyLock::new(|| Fanout::new(384));

struct Group {
    invocation: Invocation,
    excluded_metrics: Vec<String>,
}

#[derive(Clone)]
struct Bmc {
    hostname: String,
    address: String,
    group: Arc<Group>,
}

pub(crate) fn configure(options: &mut ObjectReader<'_>) -> Result<Box<dyn Source>, ConfigError> {
    let mut polling = Polling::every(options.time_limit("interval", DEFAULT_INTERVAL)?);
    let shared_fanout = Fanout::new(options.count("fanout", DEFAULT_FANOUT)?);
    let shared_driver = read_driver(options)?.unwrap_or("LAN_2_0");
    let shared_key = Secret::read(options, "k_g")?;
    let program = options.optional("ipmisensors_path")?.unwrap_or_else(command::find_program);
    let timeout = options.time_limit("timeout", Duration::from_secs(60))?;
    clients::read_each(options, |clients, own| {
        let fanout = match own.count("fanout", 0)? {
            0 => shared_fanout.clone(),
            width => Fanout::new(width),
        };
        let invocation = Invocation {
            program: program.clone(),
            timeout,
            driver: read_driver(own)?.unwrap_or(shared_driver),
            username: clients.username,
            password: clients.password,
            key: Secret::read(own, "k_g")?.or_else(|| shared_key.clone()),
            extra: ExtraOptions::read(own)?,
        };
        let group = Arc::new(Group { invocation, excluded_metrics: clients.excluded_metrics });
        for (hostname, endpoint) in clients.hosts {
            let address = address_of(&endpoint)
                .ok_or_else(|| clients.endpoint.problem("expected ipmi-sensors://HOST or ipmi-sensors://HOST:PORT"))?;
            polling.add(hostname.clone(), &fanout, Bmc { hostname, address: address.into(), group: group.clone() });
        }
        Ok(())
    })?;
    Ok(Box::new(polling))
}

fn read_driver(options: &mut ObjectReader<'_>) -> Result<Option<&'static str>, ConfigError> {
    let drivers = ["LAN", "LAN_2_0"].map(|name| (name, name));
    let Some(node) = options.child("driver_type") else { return Ok(None) };
    let name = Some(node.get::<String>()?).filter(|name| !name.is_empty());
    name.map(|name| choose("driver type", &name, &drivers).copied().map_err(|fault| node.problem(fault))).transpose()
}

/// The one host in an endpoint. Without a host, `ipmi-sensors` would read this node's own sensors.
fn address_of(endpoint: &str) -> Option<&str> {
    let is_one_host = |address: &&str| {
        let ipv6 = address.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        let rest =
            ipv6.filter(|(host, _)| host.parse::<std::net::Ipv6Addr>().is_ok()).map_or(*address, |(_, port)| port);
        !address.is_empty() && rest.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c))
    };
    endpoint.strip_prefix("ipmi-sensors://").filter(is_one_host)
}

impl Target for Bmc {
    async fn poll(&mut self, intake: &ReceiverContext) -> Result<(), String> {
        let Self { hostname, address, group } = self.clone();
        let source = intake.label.clone();
        let read = move || {
            let (output, outcome) = group.invocation.run(&address);
            (sensors::read(&output, &hostname, &source, &group.excluded_metrics), outcome)
        };
        let (samples, outcome) = COMMANDS.in_turn(offload(read)).await?;
        samples.deliver(intake).await;
        outcome
    }
}
