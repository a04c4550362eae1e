//! Reads the configuration key `cli_options`, and refuses the arguments that would expose the login or change the
//! output's form.
//!
//! `cli_options` is the option of the receiver `ipmi` that passes further arguments to the program `ipmi-sensors`.

use std::path::PathBuf;

use ccrt_config::{ConfigError, ConfigNode, FromNode};

const CHANGES_OUTPUT: &str = "it changes the form of the output";

/// The short options of `ipmi-sensors` that take no value, so that another may follow in the same argument.
const JOINABLE_FLAGS: &str = "bBCEiL";

/// An option of `ipmi-sensors` that `cli_options` may not hold, because the receiver sets it itself, or because it
/// would expose the login or break the parsing of the output.
struct ReservedIpmiOption {
    /// The letters of the option's short forms.
    letters: &'static str,
    /// The longest of the option's long forms, without the dashes. It starts with any shorter one.
    long_name: &'static str,
    /// The reason or advice that the error gives.
    reason: &'static str,
}

const RESERVED_OPTIONS: &[ReservedIpmiOption] = &[
    ReservedIpmiOption { letters: "u", long_name: "username", reason: r#"set "username" instead"# },
    ReservedIpmiOption { letters: "pP", long_name: "password-prompt", reason: r#"set "password" instead"# },
    ReservedIpmiOption { letters: "kK", long_name: "k-g-prompt", reason: r#"set "k_g" instead"# },
    ReservedIpmiOption { letters: "h", long_name: "hostname", reason: r#"set "host_list" and "endpoint" instead"# },
    ReservedIpmiOption { letters: "D", long_name: "driver-type", reason: r#"set "driver_type" instead"# },
    ReservedIpmiOption { letters: "F", long_name: "fanout", reason: r#"set "fanout" instead"# },
    ReservedIpmiOption { letters: "", long_name: "debug", reason: "it prints the login" },
    ReservedIpmiOption { letters: "v", long_name: "verbose", reason: CHANGES_OUTPUT },
    ReservedIpmiOption { letters: "q", long_name: "quiet-readings", reason: CHANGES_OUTPUT },
    ReservedIpmiOption { letters: "", long_name: "no-sensor-type-output", reason: CHANGES_OUTPUT },
    ReservedIpmiOption { letters: "", long_name: "output-sensor-state", reason: CHANGES_OUTPUT },
    ReservedIpmiOption { letters: "", long_name: "legacy-output", reason: CHANGES_OUTPUT },
];

/// The checked form of `cli_options`: further arguments for `ipmi-sensors`.
#[derive(Default)]
pub(super) struct IpmiCliOptions {
    /// All arguments but `--config-file` and its value.
    pub(super) arguments: Vec<String>,
    /// The value of `--config-file`. `None` means the default file.
    ///
    /// It is kept apart because the program takes that option only once, and the receiver uses it itself.
    pub(super) config_file: Option<PathBuf>,
}

impl FromNode for IpmiCliOptions {
    fn from_node(list: &ConfigNode) -> Result<Self, ConfigError> {
        let mut options = Self::default();
        let mut items = list.get::<Vec<ConfigNode>>()?.into_iter();
        while let Some(item) = items.next() {
            let argument: String = item.get()?;
            if let Some(reserved) = find_reserved_option(&argument) {
                // Only the error's first line is kept, since its excerpt of the file may show a password.
                let error = item.error(format!("this option can't be used here; {}", reserved.reason)).to_string();
                return Err(ConfigError::new(error.lines().next().unwrap_or_default()));
            }

            if let Some(file) = argument.strip_prefix("--config-file=") {
                options.config_file = Some(file.into());
            } else if argument == "--config-file" {
                let Some(file) = items.next() else { return Err(item.error("a file must follow")) };
                options.config_file = Some(file.get()?);
            } else {
                options.arguments.push(argument);
            }
        }
        Ok(options)
    }
}

ccrt_config::config_field!(IpmiCliOptions, |generator| generator.subschema_for::<Vec<String>>());

/// Returns the reserved option that `argument` stands for, if any.
///
/// As in `ipmi-sensors` itself, a long option may be cut short, and short options may be joined.
fn find_reserved_option(argument: &str) -> Option<&'static ReservedIpmiOption> {
    if let Some(long_option) = argument.strip_prefix("--") {
        let name = long_option.split('=').next().unwrap_or(long_option);
        return RESERVED_OPTIONS.iter().find(|reserved| reserved.long_name.starts_with(name));
    }
    let letter = argument.strip_prefix('-')?.chars().find(|&letter| !JOINABLE_FLAGS.contains(letter))?;
    RESERVED_OPTIONS.iter().find(|reserved| reserved.letters.contains(letter))
}
