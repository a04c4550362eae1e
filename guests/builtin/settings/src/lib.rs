//! Reads the configuration of the built-in guests (the WebAssembly modules that come with the agent), with
//! errors that name the place in the operator's file and suggest the most similar key.
//!
//! [`read`] parses the configuration into a [`JsonSetting`], which is a JSON value that knows its
//! path. [`SettingKeys`] reads an object whose keys the guest defines, and warns about all others.
//!
//! ```
//! use ccrt_settings::{JsonSetting, SettingWarnings};
//!
//! let json = serde_json::json!({"alpha": 0.5, "alpah": 1});
//! let warnings = SettingWarnings::default();
//! let mut keys = JsonSetting::root(&json, &warnings).keys()?;
//! assert_eq!(keys.required("alpha")?.number()?, 0.5);
//! keys.warn_about_unknown();
//! assert_eq!(warnings.take()[0].message, "unknown key; did you mean \"alpha\"?");
//! # Ok::<(), ccrt_guest::Problem>(())
//! ```

mod duration;
mod keys;
mod setting;
mod spelling;

use ccrt_guest::{Config, Problem};

pub use keys::SettingKeys;
pub use setting::{JsonSetting, SettingWarnings, label_fault};
pub use spelling::most_similar;

/// Passes the whole configuration to `reader`, and then passes the reader's warnings to the host.
pub fn read<T>(config: &mut Config, reader: impl FnOnce(JsonSetting<'_>) -> Result<T, Problem>) -> Result<T, Problem> {
    let json = serde_json::from_str(config.json()).map_err(Problem::new)?;
    let warnings = SettingWarnings::default();
    let result = reader(JsonSetting::root(&json, &warnings));
    for warning in warnings.take() {
        config.warn(warning);
    }
    result
}
