//! Reads configuration files as people write them, with errors that say where the fault is.
//!
//! A JSON or YAML file becomes a tree of [`ConfigNode`]s, each of which knows its place in the file.
//! The crate that owns a part of the configuration reads its node into a serde struct, with
//! [`ConfigNode::deserialize`]. A value that can't be used is a [`ConfigError`], and an unknown key
//! is a warning in [`ConfigWarnings`]. The same structs give the JSON Schemas; see [`schema`].
//!
//! ```
//! use std::time::Duration;
//! use ccrt_config::{ConfigNode, ConfigWarnings, GoDuration};
//!
//! #[derive(serde::Deserialize)]
//! struct Timing {
//!     interval: GoDuration,
//!     duration: Option<GoDuration>,
//! }
//!
//! let warnings = ConfigWarnings::default();
//! let root = ConfigNode::parse("a.json", r#"{ "interval": "1m30s", "duraton": "1s", }"#, &warnings)?;
//! let timing: Timing = root.deserialize()?;
//! assert_eq!(timing.interval.0, Duration::from_secs(90));
//! assert_eq!(timing.duration, None);
//! assert!(warnings.take()[0].to_string().starts_with("a.json:1:24: duraton: unknown key; did you mean \"duration\"?"));
//! # Ok::<(), ccrt_config::ConfigError>(())
//! ```
//!
//! # Writing a configuration struct
//!
//! Derive `Deserialize` and `JsonSchema`, and write each field's comment for the operator: editors
//! show it. Field types such as [`NonEmpty`], [`GoDuration`] and [`Located`] carry the conventions of
//! sites' files. Don't use `#[serde(flatten)]` or `#[serde(untagged)]`, which lose the places. Instead:
//!
//! - `#[serde(rename = "$flatten_tls")] #[schemars(flatten)] tls: RawTlsClientConfig` reads a shared group of
//!   keys from the same object. Any name that starts with `$` will do.
//! - `#[serde(rename = "$whole_object")] #[schemars(skip)] node: ConfigNode` gets the object itself.
//! - A value with several forms implements [`FromNode`], and uses [`config_field!`].
//! - Where a registry chooses the struct, an [`ObjectReader`] reads several structs from one object.

mod agent;
mod dotenv;
mod error;
mod fields;
mod host_list;
mod json_size;
mod main_files;
mod node;
mod parse;
mod ranges;
pub mod schema;
mod section;
mod source;
mod suggestions;

pub use agent::{AgentConfig, AgentSectionSchemas, MainConfig};
pub use dotenv::parse_dotenv;
pub use error::{ConfigError, ConfigWarnings};
pub use fields::{
    ByteSize, CountOrDefault, DurationOrDefault, Entries, FilePath, GoDuration, Located, NoEffect, NonEmpty, OneOrMany,
    OtherKeys, Parsed, PositiveDuration,
};
pub use host_list::expand_host_list;
pub use json_size::{MAX_REQUEST_VALUES, check_json_values};
pub use main_files::read_main_files;
pub use node::{ConfigNode, ConfigValue, FromNode, ObjectReader, deserialize_from_node};
pub use ranges::parse_range;
pub use section::resolve_section;
pub use source::read_text;
pub use suggestions::choose;
