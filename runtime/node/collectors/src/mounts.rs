//! Lists the node's mounts from `/proc/self/mounts`, and has the options that exclude file systems.

use ccrt_system::Host;
use procfs::{FromBufRead, MountEntry};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::CollectError;
use crate::files::read_text;

/// The option that excludes file systems, in both of its spellings, as written in the configuration file.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct RawExcludedFilesystemConfig {
    /// The file systems to leave out: names for gpfs, mount points for BeeGFS, and mount points or servers for NFS.
    exclude_filesystem: Vec<String>,
    /// Another spelling of `exclude_filesystem`. Both lists apply.
    exclude_filesystems: Vec<String>,
}

impl RawExcludedFilesystemConfig {
    pub(crate) fn into_list(self) -> Vec<String> {
        [self.exclude_filesystem, self.exclude_filesystems].concat()
    }
}

/// A file system that is mounted on the node.
pub(crate) struct MountedFilesystem {
    /// The source of the mount, such as `/dev/sda1`.
    pub(crate) device: String,
    pub(crate) mount_point: String,
}

/// Returns the mounts whose device passes `is_wanted_device`, in the kernel's order. Malformed lines are skipped.
///
/// Nodes can have hundreds of mounts, so the filter runs before a line is parsed, and sees the kernel's escapes.
pub(crate) fn read_mounts(
    host: &Host,
    is_wanted_device: impl Fn(&str) -> bool,
) -> Result<Vec<MountedFilesystem>, CollectError> {
    let text = read_text(&host.path("/proc/self/mounts"))?;
    let mut mounts = Vec::new();
    for line in text.lines() {
        if let Some((device, _)) = line.split_once(' ')
            && is_wanted_device(device)
            && let Some(mount) = parse_mount(line)
        {
            mounts.push(mount);
        }
    }
    Ok(mounts)
}

/// Parses a line such as `/dev/sda1 /home ext4 rw 0 0`.
fn parse_mount(line: &str) -> Option<MountedFilesystem> {
    let has_escapes = line.contains('\\');
    if !has_escapes && let Ok(mut entries) = Vec::<MountEntry>::from_buf_read(line.as_bytes()) {
        let entry = entries.pop()?;
        return Some(MountedFilesystem { device: entry.fs_spec, mount_point: entry.fs_file });
    }

    // procfs decodes an escaped backslash but not an escaped blank, so its `\040` may stand for either a blank or those
    // four characters. It also refuses a line that lacks the later fields, which no collector needs.
    let mut fields = line.split(' ');
    let device = unescape(fields.next()?);
    let mount_point = unescape(fields.next()?);
    Some(MountedFilesystem { device, mount_point })
}

/// Decodes the kernel's octal escapes for a blank, a tab, a line feed and a backslash.
fn unescape(field: &str) -> String {
    field.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}
