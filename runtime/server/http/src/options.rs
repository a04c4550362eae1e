//! The settings that the routes consult while the server runs.

use std::path::PathBuf;

use ipnet::IpNet;

use crate::tokens::TokenRules;

/// The part of the server's configuration that the routes need.
pub(crate) struct RouteOptions {
    /// True if the server's own listener speaks TLS.
    pub(crate) has_tls: bool,
    /// The networks from which the operators' routes below `/api` may be used. `None` means from anywhere.
    pub(crate) allowed_networks: Option<Vec<IpNet>>,
    /// The networks of the proxies whose `X-Forwarded-For` is believed.
    pub(crate) trusted_proxies: Vec<IpNet>,
    /// The folder for the files of `/api/machine_state`. With `None`, that route answers 404.
    pub(crate) machine_state_folder: Option<PathBuf>,
    pub(crate) tokens: TokenRules,
    pub(crate) pages: ccrt_web::WebOptions,
}
