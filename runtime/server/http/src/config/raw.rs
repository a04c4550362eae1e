//! The keys that this crate reads at the top of the server's file, in `main` and in `auth`.
//!
//! Other crates read keys of the same objects in between, so each struct is one group of them.
//! cc-backend is ClusterCockpit's server, which this one can replace.

use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, FilePath, GoDuration, NoEffect, NonEmpty};
use ccrt_network::{ConfiguredHost, HostPort, HostPortDefaults, RawPortConfig};
use schemars::JsonSchema;
use serde::Deserialize;

use super::networks::{AllowedNetworks, ConfiguredNetwork};
use crate::login::{RawJwtSectionConfig, RawLdapConfig, RawOidcConfig};
use crate::nats::RawApiSubjectsConfig;

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 8080;
const DEFAULT_SESSION_MAX_AGE: Duration = Duration::from_secs(7 * 86_400);

/// The reason in the warning about a key for cc-backend's user interface.
const FOR_CC_BACKEND_PAGES: &str = "it is for cc-backend's pages";

/// The sections `main` and `auth`, as written in the server's configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawServerSectionConfig {
    /// The settings of the whole server, or the name of a file with them.
    pub(super) main: Option<ConfigNode>,
    /// The file that holds `main`.
    pub(super) main_file: Option<ConfigNode>,
    /// The settings for tokens and logins, or the name of a file with them.
    pub(super) auth: Option<ConfigNode>,
    /// The file that holds `auth`.
    pub(super) auth_file: Option<ConfigNode>,
}

/// The options for tokens and logins, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawAuthSectionConfig {
    /// The rules for JSON Web Tokens.
    #[schemars(with = "Option<RawJwtSectionConfig>")]
    pub(super) jwts: Option<ConfigNode>,
    /// Lets users log in through an LDAP directory.
    #[schemars(with = "Option<RawLdapConfig>")]
    pub(super) ldap: Option<ConfigNode>,
    /// Lets users log in through an OpenID Connect provider.
    #[schemars(with = "Option<RawOidcConfig>")]
    pub(super) oidc: Option<ConfigNode>,
}

/// The address at which the server listens, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawServerAddressConfig {
    /// The host and the port to listen at. The default is "127.0.0.1:8080". The flag `--listen` takes precedence.
    #[serde(default)]
    addr: NonEmpty<ConfiguredHost>,
    #[serde(rename = "$flatten_port")]
    #[schemars(flatten)]
    port: RawPortConfig,
}

impl RawServerAddressConfig {
    pub(super) fn into_address(self) -> Result<HostPort, ConfigError> {
        let defaults = HostPortDefaults { host_key: "addr", host: Some(DEFAULT_HOST), port: Some(DEFAULT_PORT) };
        HostPort::new(self.addr.0, &self.port, defaults)
    }
}

/// The option for the lifetime of logins, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawSessionConfig {
    /// The lifetime of a login. The default is 168h. With 0s it is 400 days, the longest that browsers keep a cookie.
    session_max_age: Option<GoDuration>,
}

impl RawSessionConfig {
    pub(super) fn max_age(&self) -> Duration {
        self.session_max_age.map_or(DEFAULT_SESSION_MAX_AGE, |age| age.0)
    }
}

/// The Unix account as which the server runs, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct RawServerAccountConfig {
    /// The user to become once the port is open. By default the server keeps its user.
    pub(super) user: Option<String>,
    /// The group to change to together with `user`. The default is that user's own group.
    pub(super) group: Option<String>,
}

/// The option that turns on the NATS API, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawNatsApiConfig {
    /// The NATS subjects on which the server takes the events of jobs and the states of nodes.
    #[schemars(with = "Option<RawApiSubjectsConfig>")]
    pub(super) api_subjects: Option<ConfigNode>,
}

/// The options of the REST API, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawRouteConfig {
    /// The addresses and networks that may use `/api`, apart from writes and health reports. The default is "*", any.
    #[serde(default)]
    pub(super) api_allowed_ips: AllowedNetworks,
    /// The addresses and networks whose `X-Forwarded-For` counts, for `api-allowed-ips` and the limit on logins.
    #[serde(default)]
    pub(super) trusted_proxies: Vec<ConfiguredNetwork>,
    /// The folder in which `/api/machine_state` keeps its files. Without it, that route is off.
    #[serde(default)]
    pub(super) machine_state_dir: NonEmpty<FilePath>,
}

/// The options of cc-backend's `main` that are accepted but have no effect, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct RawIgnoredMainConfig {
    /// This has no effect, because everyone needs a login or a token.
    disable_authentication: NoEffect,
    /// This has no effect, because there are no automatic tags.
    enable_job_taggers: NoEffect,
    /// This has no effect, because nothing listens on port 80.
    redirect_http_to: NoEffect,
    /// This has no effect, because it is for cc-backend's pages.
    static_files: NoEffect,
    /// This has no effect, because it is for cc-backend's pages.
    resampling: NoEffect,
    /// This has no effect, because it is for cc-backend's pages.
    ui: NoEffect,
    /// This has no effect, because it is for cc-backend's pages.
    systemd_unit: NoEffect,
    /// This has no effect.
    db_config: NoEffect,
    /// This has no effect.
    disable_archive: NoEffect,
    /// This is accepted without a warning. The pages' files are always part of the program.
    #[serde(rename = "embed-static-files")]
    _embed_static_files: NoEffect,
    /// This is accepted without a warning. Input is always validated.
    #[serde(rename = "validate")]
    _validate: NoEffect,
    /// This is accepted without a warning. The database is always SQLite.
    #[serde(rename = "db-driver")]
    _db_driver: NoEffect,
}

impl RawIgnoredMainConfig {
    /// Warns about each key that the file gives, unless the key asks for what is always so.
    pub(super) fn warn(&self) {
        self.disable_authentication.warn("everyone needs a login or a token");
        self.enable_job_taggers.warn("there are no automatic tags");
        self.redirect_http_to.warn("nothing listens on port 80");
        for key in [&self.static_files, &self.resampling, &self.ui, &self.systemd_unit] {
            key.warn(FOR_CC_BACKEND_PAGES);
        }
        self.db_config.warn("see docs/server.md");
        self.disable_archive.warn("see docs/server.md");
    }
}

/// The sections of cc-backend that are accepted but have no effect, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct RawIgnoredTopConfig {
    /// This has no effect, because it is for cc-backend's pages.
    ui: NoEffect,
    /// This has no effect, because it is for cc-backend's pages.
    ui_file: NoEffect,
}

impl RawIgnoredTopConfig {
    /// Warns about each key that the file gives.
    pub(super) fn warn(&self) {
        self.ui.warn(FOR_CC_BACKEND_PAGES);
        self.ui_file.warn(FOR_CC_BACKEND_PAGES);
    }
}
