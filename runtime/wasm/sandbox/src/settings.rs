//! The operator's settings for one guest, and how they are read from an entry of the configuration section `modules`.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.

use std::time::Duration;

use ccrt_capabilities::{DEFAULT_MAX_STATE_BYTES, Grants};
use ccrt_config::{ByteSize, ConfigError, ConfigNode, FromNode, ObjectReader, PositiveDuration, config_field};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::secrets::warn_about_references;
use crate::{GuestSecrets, HostContext, WindowSettings};

/// The smallest size that the operator may give as a limit.
const MIN_LIMIT_BYTES: usize = 64 << 10;

/// The settings with which a guest is started: the checked form of [`RawGuestSettingsConfig`], with a name and the
/// host's context.
#[derive(Clone)]
pub struct GuestSettings {
    /// The module's name in the log and in errors.
    pub name: String,
    /// The configuration that each instance gets at its start. The guest's errors and warnings point into it.
    pub config: ConfigNode,
    /// The secrets that are added to `config`.
    pub secrets: GuestSecrets,
    /// The memory, time and other resources that the guest may use.
    pub limits: GuestLimits,
    /// The action for a message that a processor fails on.
    pub on_error: OnError,
    /// True if several instances of a processor may share the series of one place.
    pub is_parallel: bool,
    /// The windows into which an aggregator's samples are sorted. With `None`, they count for the interval in which they
    /// arrive.
    pub window: Option<WindowSettings>,
    /// The files, commands, servers, collectors and tables that the guest may reach.
    pub grants: Grants,
    /// The node that the guest sees, its state, and the backend that carries out its granted calls.
    pub context: HostContext,
}

impl GuestSettings {
    /// Returns the default settings for a guest with this name and configuration.
    pub fn new(name: &str, config: ConfigNode) -> Self {
        Self {
            name: name.to_owned(),
            config,
            secrets: GuestSecrets::default(),
            limits: GuestLimits::default(),
            on_error: OnError::default(),
            is_parallel: false,
            window: None,
            grants: Grants::default(),
            context: HostContext::default(),
        }
    }

    /// Reads the [`RawGuestSettingsConfig`] of a module's entry, and leaves the entry's other keys to the caller.
    pub fn read(name: &str, entry: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        Ok(entry.read::<RawGuestSettingsConfig>()?.into_settings(name))
    }
}

/// The options for running a WebAssembly module, as written in its entry in the configuration file.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct RawGuestSettingsConfig {
    /// The guest's own configuration, which it gets as JSON when it starts. The default is `{}`.
    config: Option<ConfigNode>,
    /// Passwords and tokens to add to `config`, each under its key there, such as `{"token": {"env": "TOKEN"}}`.
    #[serde(default)]
    secrets: GuestSecrets,
    /// The memory, time and other resources that the guest may use.
    #[serde(default)]
    limits: GuestLimits,
    /// The action for a message that a processor fails on: `pass` (the default) or `drop`.
    #[serde(default)]
    on_error: OnError,
    /// The files, commands, servers, collectors and tables that the guest may reach. The default allows nothing.
    #[serde(default)]
    grants: Grants,
    /// The whole entry, to which the guest's errors point if `config` is absent.
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    entry: ConfigNode,
}

impl RawGuestSettingsConfig {
    /// Returns the settings for the module called `name`, with the default [`HostContext`].
    pub fn into_settings(self, name: &str) -> GuestSettings {
        let config = self.config.unwrap_or_else(|| self.entry.empty_object());
        warn_about_references(&config);
        GuestSettings {
            secrets: self.secrets,
            limits: self.limits,
            on_error: self.on_error,
            grants: self.grants,
            ..GuestSettings::new(name, config)
        }
    }
}

/// The limits on a guest's resources, which keep a faulty guest from exhausting the host. This is the checked form of a
/// module's configuration key `limits`, and can be a field of a configuration struct.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestLimits {
    /// The most bytes in all memories and tables of an instance together.
    pub memory: usize,
    /// The longest wall time of one call, including its calls to the host. `None` means the default of the guest's
    /// kind.
    pub call: Option<Duration>,
    /// The most bytes that one call may return, and that a processor may add to one batch.
    pub output: usize,
    /// The most bytes in one file, listing, HTTP response or command's output.
    pub input: usize,
    /// The most series that the guest may declare or derive, beyond eight for each series that it is sent.
    pub series: usize,
    /// The most bytes in the state that the guest keeps between starts.
    pub state: usize,
}

impl GuestLimits {
    /// The time that one call of a processor may take unless `call` is set.
    pub const PROCESSOR_DEADLINE: Duration = Duration::from_secs(1);
}

impl Default for GuestLimits {
    fn default() -> Self {
        Self {
            memory: 128 << 20,
            call: None,
            output: 16 << 20,
            input: 8 << 20,
            series: 100_000,
            state: DEFAULT_MAX_STATE_BYTES,
        }
    }
}

/// The limits on a module's resources, as written in the configuration file. Each size must be at least 64KiB.
#[derive(Deserialize, JsonSchema)]
struct RawGuestLimitsConfig {
    /// The size of all the guest's memories and tables together. An aggregator's interval may have one sample for each
    /// 128 bytes of it. The default is 128MiB.
    memory: Option<GuestSizeLimit>,
    /// The size of what one call returns, and of what a processor adds to a batch beyond 4KiB a message. The default
    /// is 16MiB.
    output: Option<GuestSizeLimit>,
    /// The size of one file, listing, HTTP response or command's output. The default is 8MiB.
    input: Option<GuestSizeLimit>,
    /// The wall time of one call, including sleeps and calls to the host. The default is 1s for a processor, 2s for an
    /// aggregator and 10s for a collector. Starting gets at least 5s.
    call: Option<PositiveDuration>,
    /// The number of series that the guest may declare or derive, beyond eight for each series that it is sent. The
    /// default is 100000.
    series: Option<usize>,
    /// The size of the state that the guest keeps between starts. The default is 1MiB.
    state: Option<GuestSizeLimit>,
}

impl FromNode for GuestLimits {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawGuestLimitsConfig = node.deserialize()?;
        let default = Self::default();
        Ok(Self {
            memory: raw_config.memory.map_or(default.memory, |limit| limit.bytes),
            call: raw_config.call.map(|duration| duration.0),
            output: raw_config.output.map_or(default.output, |limit| limit.bytes),
            input: raw_config.input.map_or(default.input, |limit| limit.bytes),
            series: raw_config.series.unwrap_or(default.series),
            state: raw_config.state.map_or(default.state, |limit| limit.bytes),
        })
    }
}

config_field!(GuestLimits, |generator| generator.subschema_for::<RawGuestLimitsConfig>());

/// The value of a size under the configuration key `limits`, checked to be at least [`MIN_LIMIT_BYTES`].
struct GuestSizeLimit {
    bytes: usize,
}

impl FromNode for GuestSizeLimit {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let ByteSize(bytes) = node.get()?;
        if bytes < MIN_LIMIT_BYTES {
            return Err(node.expected("a size of at least \"64KiB\""));
        }
        Ok(Self { bytes })
    }
}

config_field!(GuestSizeLimit, |generator| generator.subschema_for::<ByteSize>());

/// The action for a message that a processor fails on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename = "policy", rename_all = "lowercase")]
#[schemars(rename = "OnError")]
pub enum OnError {
    /// The message goes on unchanged.
    #[default]
    Pass,
    /// The message is dropped.
    Drop,
}
