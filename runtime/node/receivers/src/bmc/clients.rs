//! `client_config`: groups of hosts, whose settings go on top of their receiver's.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, ObjectReader};
use ccrt_network::Secret;

pub(super) const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
pub(super) const DEFAULT_FANOUT: usize = 64;

/// One entry of `client_config`.
pub(super) struct Clients {
    /// Each host's name, and its endpoint with that name in place of `%h`.
    pub(super) hosts: Vec<(String, String)>,
    /// Where the endpoint was set, for problems with it.
    pub(super) endpoint: ConfigNode,
    pub(super) username: String,
    pub(super) password: Secret,
    pub(super) excluded_metrics: Vec<String>,
}

/// What the receiver and each of its entries may set.
struct Settings {
    endpoint: Option<ConfigNode>,
    username: Option<String>,
    password: Option<Secret>,
    excluded_metrics: Vec<String>,
}

impl Settings {
    fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(Self {
            endpoint: options.optional("endpoint")?,
            username: options.optional("username")?,
            password: options.optional("password")?,
            excluded_metrics: options.or_default("exclude_metrics")?,
        })
    }
}

/// Calls `add` with each entry of `client_config`, and with its table for the keys that are left.
pub(super) fn read_each(
    options: &mut ObjectReader<'_>,
    mut add: impl FnMut(Clients, &mut ObjectReader<'_>) -> Result<(), ConfigError>,
) -> Result<(), ConfigError> {
    let shared = Settings::read(options)?;
    let list = options.required::<ConfigNode>("client_config")?;
    if list.one_or_many().is_empty() {
        return Err(list.problem(r#"give at least one entry with a "host_list""#));
    }
    for entry in list.one_or_many() {
        let mut table = entry.table()?;
        let own = Settings::read(&mut table)?;
        let missing = |key: &str| entry.problem(format!("the key \"{key}\" is missing, here and in the receiver"));
        let endpoint = own.endpoint.or_else(|| shared.endpoint.clone()).ok_or_else(|| missing("endpoint"))?;
        let pattern = endpoint.get::<String>()?;
        let names = table.required::<ConfigNode>("host_list")?;
        let names = ccrt_config::expand_host_list(&names.get::<String>()?).map_err(|fault| names.problem(fault))?;
        let clients = Clients {
            hosts: names.into_iter().map(|name| (name.clone(), pattern.replace("%h", &name))).collect(),
            endpoint,
            username: own.username.or_else(|| shared.username.clone()).ok_or_else(|| missing("username"))?,
            password: own.password.or_else(|| shared.password.clone()).ok_or_else(|| missing("password"))?,
            excluded_metrics: [own.excluded_metrics, shared.excluded_metrics.clone()].concat(),
        };
        add(clients, &mut table)?;
        table.finish();
    }
    Ok(())
}
