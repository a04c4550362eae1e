//! The source `disk-space`, which reports the local file systems whose device has a slash in its name.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use std::collections::BTreeSet;

use ccrt_guest::{ErrorKind, files};
use ccrt_settings::SettingKeys;

use crate::event::{EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};
use crate::states::StateThresholds;
use crate::text::format_bytes;

/// The source `disk-space`, which reports the used share of each local file system, from 0 to 1.
struct DiskSpaceSource {
    usage_states: StateThresholds,
}

/// A mounted file system, as one line of `/proc/self/mounts` describes it.
struct MountLine {
    device: String,
    mount_point: String,
    file_system_type: String,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    Ok(Box::new(DiskSpaceSource { usage_states: StateThresholds::read(keys, "usage-states")? }))
}

impl SolanumSource for DiskSpaceSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let text = files::read_text("/proc/self/mounts")?;
        // A device that is mounted several times is reported once.
        let mut reported_devices = BTreeSet::new();
        let mut result = Ok(());

        for mount in text.lines().filter_map(MountLine::parse) {
            if !mount.is_local_disk() || reported_devices.contains(&mount.device) {
                continue;
            }
            match files::statfs(&mount.mount_point) {
                Ok(space) if space.total_bytes > 0 => {
                    events.push(self.usage_event(&mount, &space));
                    reported_devices.insert(mount.device);
                }
                Err(error) if error.kind == ErrorKind::TimedOut => result = Err(error.into()),
                // Mounts that are hidden, or closed to this user, are usual.
                _ => {}
            }
        }
        result
    }
}

impl DiskSpaceSource {
    fn usage_event(&self, mount: &MountLine, space: &files::Space) -> SolanumEvent {
        let MountLine { device, mount_point, .. } = mount;
        let usage = space.total_bytes.saturating_sub(space.free_bytes) as f64 / space.total_bytes as f64;
        let description = format!(
            "Filesystem {device} mounted on {mount_point} is {:.1}% used\n{} of {} remaining",
            100.0 * usage,
            format_bytes(space.free_bytes),
            format_bytes(space.total_bytes)
        );
        SolanumEvent::new("disk space usage", usage)
            .with_attribute("device", device)
            .with_attribute("mount", mount_point)
            .with_state(self.usage_states.state_at_or_above(usage))
            .with_description(description)
    }
}

impl MountLine {
    /// Parses a line, or returns `None` if it has fewer than three words.
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ').map(unescape);
        Some(Self { device: words.next()?, mount_point: words.next()?, file_system_type: words.next()? })
    }

    /// Returns false for virtual and remote file systems, and for CD images.
    fn is_local_disk(&self) -> bool {
        let is_remote = self.device.contains(':') || self.device.starts_with("//");
        self.device.contains('/') && !is_remote && self.file_system_type != "iso9660"
    }
}

/// Decodes the octal escapes that the kernel writes for blanks, tabs, line breaks and backslashes.
fn unescape(word: &str) -> String {
    word.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}
