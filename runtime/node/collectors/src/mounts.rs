//! The node's mounts, and the option that leaves some out.

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_system::Host;

use crate::CollectError;
use crate::files::read_text;

/// Each mount's device and path.
pub(crate) fn mounts(host: &Host) -> Result<Vec<(String, String)>, CollectError> {
    let text = read_text(&host.path("/proc/self/mounts"))?;
    let lines = text.lines().map(|line| line.split(' ').map(unescape));
    Ok(lines.filter_map(|mut words| words.next().zip(words.next())).collect())
}

/// The kernel writes these four characters in octal.
fn unescape(word: &str) -> String {
    word.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}

/// Reads `exclude_filesystem`, and its other spelling.
pub(crate) fn excluded_filesystems(options: &mut ObjectReader<'_>) -> Result<Vec<String>, ConfigError> {
    let mut excluded: Vec<String> = options.or_default("exclude_filesystem")?;
    excluded.extend(options.or_default::<Vec<String>>("exclude_filesystems")?);
    Ok(excluded)
}
