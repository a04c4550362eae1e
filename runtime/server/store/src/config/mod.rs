//! The configuration file, as cc-metric-store has it.

mod engine;
mod older;
mod options;
mod subscriptions;

pub use self::engine::StoreEngineConfig;
pub use self::options::{Aggregation, CheckpointFormat, StoreOptions, StoredMetric};
pub use self::subscriptions::Subscription;
use crate::backend::Backend;
use crate::{RunningJobs, StoreAccess, StoreAccessKeys, StoreHooks};
use ccrt_config::{ConfigError, ConfigNode, ObjectReader, read_section};
use ccrt_network::{BodyBudget, HostPort, HttpListener, ListenAddress};
use ccrt_pipeline::ProcessContext;

const DEFAULT_PORT: u16 = 8082;

/// A whole configuration. Reading it opens nothing.
pub struct StoreConfig {
    /// The store itself.
    pub engine: StoreEngineConfig,
    /// Where it listens.
    pub address: HostPort,
    /// Who to become once the port is open.
    pub user: Option<String>,
    /// Likewise.
    pub group: Option<String>,
    /// Whether the API serves its own description.
    pub has_manual: bool,
    pub(crate) listener: HttpListener,
    pub(crate) bodies: BodyBudget,
    pub(crate) access: StoreAccess,
    backend: Option<Backend>,
}

impl StoreConfig {
    /// Reads a file's content, in the current shape or the older one.
    pub fn read(root: &ConfigNode) -> Result<Self, ConfigError> {
        let root = older::modernise(root)?;
        let mut top = root.table()?;
        let main = read_section(&mut top, "main", "main-file")?;
        let main = main.with_aliases(&[("https-cert-file", "cert_file"), ("https-key-file", "key_file")])?;
        let mut main = main.table()?;
        let engine = StoreEngineConfig::read(&mut top, &mut main)?;
        if engine.options.metrics.is_empty() {
            let advice = r#"there are no "metrics"; for a start, use {"cpu_load": {"frequency": 60}}"#;
            return Err(top.section("metrics").problem(advice));
        }
        let address = HostPort::read(&mut main, "addr", (Some("0.0.0.0"), Some(DEFAULT_PORT)))?;
        let config = Self {
            engine,
            user: main.optional("user")?,
            group: main.optional("group")?,
            has_manual: false,
            listener: HttpListener::read(&mut main, ListenAddress::Tcp(address.clone()))?,
            address,
            bodies: BodyBudget::read_options(&mut main)?,
            access: main.read::<StoreAccessKeys>()?.into_access(),
            backend: Backend::read(&mut main)?,
        };
        ignore_debugging(&mut main);
        [top, main].into_iter().for_each(ObjectReader::finish);
        Ok(config)
    }

    /// Opens the port, which may need root.
    pub fn bind(&mut self) -> std::io::Result<()> {
        self.listener.bind()
    }

    /// Those of the [engine](Engine::hooks), and the backend.
    pub fn hooks(&self, surroundings: ProcessContext) -> Result<StoreHooks, ConfigError> {
        let running_jobs = self.backend.clone().map(|backend| Box::new(backend) as Box<dyn RunningJobs>);
        Ok(StoreHooks { running_jobs, ..self.engine.hooks(surroundings)? })
    }
}

/// `debug` is about Go's runtime.
fn ignore_debugging(table: &mut ObjectReader<'_>) {
    table.ignore(&["debug"], "/api/status and /api/debug show the store's state");
}
