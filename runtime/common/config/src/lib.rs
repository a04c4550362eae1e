//! Configuration files as people write them, with errors that say where.
//!
//! A file becomes a tree of [`ConfigNode`]s, each of which knows its place. Whoever owns a part of the
//! configuration reads it through a [`ObjectReader`], which warns about the keys that nobody asked for.
//! What can't be used is a [`ConfigError`]. [`AgentConfig`] finds the agent's sections, whatever
//! the shape of its main file.
//!
//! ```
//! use std::time::Duration;
//! use ccrt_config::{ConfigNode, ConfigWarnings};
//!
//! let warnings = ConfigWarnings::default();
//! let root = ConfigNode::parse("a.json", r#"{ "interval": "1m30s", "duraton": "1s", }"#, &warnings)?;
//! let mut table = root.table()?;
//! assert_eq!(table.optional("interval")?, Some(Duration::from_secs(90)));
//! assert_eq!(table.optional::<Duration>("duration")?, None);
//! table.finish();
//! assert!(warnings.take()[0].to_string().starts_with("a.json:1:24: duraton: unknown key; did you mean \"duration\"?"));
//! # Ok::<(), ccrt_config::ConfigError>(())
//! ```

mod agent;
mod convert;
mod density;
mod dotenv;
mod files;
mod host_list;
mod json;
mod node;
mod problem;
mod source;
mod table;
mod yaml;

pub use agent::{AgentConfig, MainConfig, read_section};
pub use convert::{ByteSize, FromNode};
pub use density::{MAX_REQUEST_VALUES, check_json_values};
pub use dotenv::parse_dotenv;
pub use files::read_main_files;
pub use host_list::expand_host_list;
pub use node::{ConfigNode, ConfigValue};
pub use problem::{ConfigError, ConfigWarnings};
pub use source::read_text;
pub use table::{ObjectReader, choose};
