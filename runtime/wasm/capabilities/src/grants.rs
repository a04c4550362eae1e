//! The operator's list of what one guest may reach, and how that is read from the configuration key `grants`.
//!
//! A *guest* is a running WebAssembly module. A *grant* is one permission in that list. A *round* is one call of a
//! collector.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, Entries, FromNode, Located, config_field};
use reqwest::Url;
use schemars::{JsonSchema, json_schema};
use serde::Deserialize;

use crate::paths::compile_glob;

/// Everything that one guest may reach outside the sandbox. The default allows nothing.
///
/// This is the checked form of a module's configuration key `grants`, and can be a field of a configuration struct.
#[derive(Clone, Debug, Default)]
pub struct Grants {
    /// The globs of the files that the guest may read.
    pub files: Vec<String>,
    /// The globs of the paths whose file system the guest may measure.
    pub statfs: Vec<String>,
    /// The commands that the guest may run, each with the name by which the guest asks for it.
    pub commands: Vec<(String, GrantedCommand)>,
    /// The origins that the guest may send HTTP requests to, such as `http://localhost:9100`. Each is in the canonical
    /// form of a URL's origin: in lower case, and without a path or a default port.
    pub http: Vec<String>,
    /// The hosts and ports that the guest may probe. An IPv6 address has no brackets.
    pub tcp: Vec<(String, u16)>,
    /// The names of the native collectors whose readings the guest may see. Each comes with its place in the
    /// configuration, for the error if no such collector exists.
    pub collectors: Vec<(String, ConfigNode)>,
    /// The names of the tables that the guest may read, each with its place in the configuration.
    pub tables: Vec<(String, ConfigNode)>,
    /// The names of the tables that the guest may fill, each with its place in the configuration.
    pub publish: Vec<(String, ConfigNode)>,
}

/// A program that a guest may run, with fixed arguments and input. No shell is involved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GrantedCommand {
    /// The program's path, or its name in `PATH`.
    pub program: String,
    /// The arguments, to which the guest can add nothing.
    pub arguments: Vec<String>,
    /// The text for the program's standard input.
    pub input: String,
}

impl Grants {
    /// Returns the glob that matches `path` and nothing else.
    pub fn glob_for_path(path: &str) -> String {
        globset::escape(path)
    }

    /// Reads `HOST:PORT`, and returns the host and the port as [`tcp`](Self::tcp) holds them.
    pub fn read_endpoint(node: &ConfigNode) -> Result<(String, u16), ConfigError> {
        let GrantedEndpoint { host, port } = GrantedEndpoint::from_node(node)?;
        Ok((host, port))
    }

    /// Reads an HTTP or HTTPS address, and returns its origin as [`http`](Self::http) holds it.
    pub fn read_origin(node: &ConfigNode) -> Result<String, ConfigError> {
        Ok(read_http_url(node)?.origin().ascii_serialization())
    }
}

/// The things that a module may reach outside the sandbox, as written in the configuration file. A call without its
/// grant is refused.
#[derive(Deserialize, JsonSchema)]
struct RawGrantsConfig {
    /// The commands that the guest may run, by name. The guest supplies no argument, input or variable.
    #[serde(default)]
    commands: Entries<GrantedCommand>,
    /// The globs of the regular files that the guest may read. It may also list the names that lead to them. `*` stays
    /// within a folder, and `**` doesn't.
    #[serde(default)]
    files: Vec<GrantedGlob>,
    /// The globs of the paths for which the guest may ask the size of the file system.
    #[serde(default)]
    statfs: Vec<GrantedGlob>,
    /// The origins to which the guest may send any HTTP request, such as `http://localhost:9100`.
    #[serde(default)]
    http: Vec<GrantedOrigin>,
    /// The addresses to which the guest may connect and then hang up, such as `localhost:5432`.
    #[serde(default)]
    tcp: Vec<GrantedEndpoint>,
    /// The native collectors whose newest round the guest may read, by name.
    #[serde(default)]
    collectors: Vec<Located<String>>,
    /// The tables that the guest may read: those in `tables`, those that a module publishes, and `jobs`.
    #[serde(default)]
    tables: Vec<Located<String>>,
    /// The names of the tables that the guest may fill, for rules and other guests to read.
    #[serde(default)]
    publish: Vec<Located<String>>,
}

impl FromNode for Grants {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawGrantsConfig = node.deserialize()?;
        Ok(Self {
            files: raw_config.files.into_iter().map(|glob| glob.0).collect(),
            statfs: raw_config.statfs.into_iter().map(|glob| glob.0).collect(),
            commands: raw_config.commands.0,
            http: raw_config.http.into_iter().map(|origin| origin.0).collect(),
            tcp: raw_config.tcp.into_iter().map(|endpoint| (endpoint.host, endpoint.port)).collect(),
            collectors: raw_config.collectors.into_iter().map(|name| (name.value, name.node)).collect(),
            tables: raw_config.tables.into_iter().map(|name| (name.value, name.node)).collect(),
            publish: raw_config.publish.into_iter().map(|name| (name.value, name.node)).collect(),
        })
    }
}

config_field!(Grants, |generator| generator.subschema_for::<RawGrantsConfig>());

/// A command that a module may run, as written in the configuration file in its long form, which allows input.
#[derive(Deserialize, JsonSchema)]
struct RawGrantedCommandConfig {
    /// The program and its arguments, such as `["ipmitool", "sensor"]`. No shell is involved.
    #[schemars(with = "Vec<String>")]
    run: ConfigNode,
    /// The text for the program's standard input. The default is none.
    #[serde(default)]
    input: String,
}

/// Reads either a list of the program and its arguments, or an object that has such a list under `run`.
impl FromNode for GrantedCommand {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let raw_config: RawGrantedCommandConfig = match node.value() {
            ConfigValue::Object(_) => node.deserialize()?,
            _ => RawGrantedCommandConfig { run: node.clone(), input: String::new() },
        };

        // Anything but a list of strings gets the same error as an empty list.
        let words: Vec<String> = raw_config.run.deserialize().unwrap_or_default();
        let Some((program, arguments)) = words.split_first() else {
            return Err(raw_config.run.expected("a program and its arguments, such as [\"ipmitool\", \"sensor\"]"));
        };
        Ok(Self { program: program.clone(), arguments: arguments.to_vec(), input: raw_config.input })
    }
}

config_field!(GrantedCommand, |generator| json_schema!({
    "anyOf": [generator.subschema_for::<Vec<String>>(), generator.subschema_for::<RawGrantedCommandConfig>()]
}));

/// A glob of the paths that a guest may read or measure, from the configuration key `grants.files` or `grants.statfs`.
/// Reading one checks that it is valid and absolute, and has no `..`.
struct GrantedGlob(String);

impl FromNode for GrantedGlob {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let pattern: String = node.get()?;
        if !pattern.starts_with('/') || pattern.split('/').any(|part| part == "..") {
            return Err(node.expected("an absolute path without \"..\", such as \"/sys/class/hwmon/**\""));
        }
        compile_glob(&pattern).map_err(|error| node.error(error))?;
        Ok(Self(pattern))
    }
}

config_field!(GrantedGlob, |_| json_schema!({"type": "string", "examples": ["/sys/class/hwmon/**"]}));

/// A server that a guest may send HTTP requests to, from the configuration key `grants.http`. It is held as a canonical
/// origin (scheme, host and port), so that it can be compared with the origin of a request.
struct GrantedOrigin(String);

impl FromNode for GrantedOrigin {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let url = read_http_url(node)?;
        let origin = url.origin().ascii_serialization();
        // An operator who writes a path would think that the grant ends there.
        if url.as_str() != format!("{origin}/") {
            return Err(node.error(format!("a grant is for a whole origin; write \"{origin}\"")));
        }
        Ok(Self(origin))
    }
}

config_field!(GrantedOrigin, |_| json_schema!({"type": "string", "examples": ["http://localhost:9100"]}));

/// A TCP address that a guest may probe, written as `HOST:PORT` under the configuration key `grants.tcp`.
struct GrantedEndpoint {
    /// The host's name or address, without the brackets of IPv6.
    host: String,
    port: u16,
}

impl FromNode for GrantedEndpoint {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let text: String = node.get()?;
        if let Some((host, port)) = text.rsplit_once(':')
            && let Ok(port) = port.parse()
        {
            let host = host.trim_matches(['[', ']']);
            if !host.is_empty() {
                return Ok(Self { host: host.to_owned(), port });
            }
        }
        Err(node.expected("a host and a port, such as \"localhost:5432\""))
    }
}

config_field!(GrantedEndpoint, |_| json_schema!({"type": "string", "examples": ["localhost:5432"]}));

fn read_http_url(node: &ConfigNode) -> Result<Url, ConfigError> {
    let text: String = node.get()?;
    match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(node.error("expected an address such as \"http://localhost:8080\"")),
    }
}
