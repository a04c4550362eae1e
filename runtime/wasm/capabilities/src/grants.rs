//! What the operator allows one guest.

use ccrt_config::{ConfigError, ConfigNode, ConfigValue, FromNode};
use reqwest::Url;

/// Nothing is allowed by default.
#[derive(Clone, Debug, Default)]
pub struct Grants {
    /// Globs of files to read.
    pub files: Vec<String>,
    /// Globs of paths to call `statfs` on.
    pub statfs: Vec<String>,
    /// Commands by name.
    pub commands: Vec<(String, GrantedCommand)>,
    /// Origins, as [`Grants::origin`] writes them.
    pub http: Vec<String>,
    /// Hosts and ports to probe.
    pub tcp: Vec<(String, u16)>,
    /// Native collectors whose readings it may see, as the configuration names them.
    pub collectors: Vec<(String, ConfigNode)>,
}

/// A program with fixed arguments and input. No shell is involved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields explain themselves")]
pub struct GrantedCommand {
    pub program: String,
    pub arguments: Vec<String>,
    pub input: String,
}

impl Grants {
    /// The glob that matches this path alone.
    pub fn exactly(path: &str) -> String {
        globset::escape(path)
    }

    /// The host and the port in `HOST:PORT`.
    pub fn endpoint(node: &ConfigNode) -> Result<(String, u16), ConfigError> {
        let text: String = node.get()?;
        let parts = text
            .rsplit_once(':')
            .and_then(|(host, port)| Some((host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?)));
        parts
            .filter(|(host, _)| !host.is_empty())
            .ok_or_else(|| node.expected("a host and a port, such as \"localhost:5432\""))
    }

    /// The origin of an HTTP or HTTPS address.
    pub fn origin(url: &ConfigNode) -> Result<String, ConfigError> {
        let parsed =
            Url::parse(url.get::<String>()?.trim()).ok().filter(|parsed| ["http", "https"].contains(&parsed.scheme()));
        parsed
            .map(|parsed| parsed.origin().ascii_serialization())
            .ok_or_else(|| url.problem("expected an address such as \"http://localhost:8080\""))
    }
}

impl FromNode for Grants {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let mut keys = node.table()?;
        let commands = keys.entries("commands")?;
        let mut list = |key| keys.or_default::<Vec<ConfigNode>>(key);
        let grants = Self {
            files: list("files")?.iter().map(glob).collect::<Result<_, _>>()?,
            statfs: list("statfs")?.iter().map(glob).collect::<Result<_, _>>()?,
            http: list("http")?.iter().map(whole_origin).collect::<Result<_, _>>()?,
            tcp: list("tcp")?.iter().map(Self::endpoint).collect::<Result<_, _>>()?,
            collectors: list("collectors")?
                .into_iter()
                .map(|name| Ok((name.get()?, name)))
                .collect::<Result<_, ConfigError>>()?,
            commands: commands
                .iter()
                .map(|(name, command)| Ok((name.clone(), command.get()?)))
                .collect::<Result<_, ConfigError>>()?,
        };
        keys.finish();
        Ok(grants)
    }
}

impl FromNode for GrantedCommand {
    fn from_node(node: &ConfigNode) -> Result<Self, ConfigError> {
        let (words, input) = match node.json() {
            ConfigValue::Object(_) => {
                let mut keys = node.table()?;
                let parts = (keys.required("run")?, keys.or_default("input")?);
                keys.finish();
                parts
            }
            _ => (node.clone(), String::new()),
        };
        match words.get::<Vec<String>>().unwrap_or_default().split_first() {
            Some((program, arguments)) => Ok(Self { program: program.clone(), arguments: arguments.to_vec(), input }),
            None => Err(words.expected("a program and its arguments, such as [\"ipmitool\", \"sensor\"]")),
        }
    }
}

fn glob(node: &ConfigNode) -> Result<String, ConfigError> {
    let pattern: String = node.get()?;
    if !pattern.starts_with('/') || pattern.split('/').any(|part| part == "..") {
        return Err(node.expected("an absolute path without \"..\", such as \"/sys/class/hwmon/**\""));
    }
    crate::paths::compile(&pattern).map_err(|error| node.problem(error))?;
    Ok(pattern)
}

/// An operator who writes a path would think that the grant ends there.
fn whole_origin(node: &ConfigNode) -> Result<String, ConfigError> {
    let origin = Grants::origin(node)?;
    match Url::parse(node.get::<String>()?.trim()) {
        Ok(url) if url.as_str() == format!("{origin}/") => Ok(origin),
        _ => Err(node.problem(format!("a grant is for a whole origin; write \"{origin}\""))),
    }
}
