//! The source `disk-space`: local file systems whose device has a slash in its name.

use std::collections::BTreeSet;

use ccrt_guest::{ErrorKind, files};
use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::states::States;
use crate::words::size;
use crate::{Configured, Outcome, Source};

struct DiskSpace(States);

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    Ok(Box::new(DiskSpace(States::read(keys, "usage-states")?)))
}

impl Source for DiskSpace {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let text = files::read_text("/proc/self/mounts")?;
        let unescape = |word: &str| {
            word.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
        };
        let mut reported = BTreeSet::new();
        let mut outcome = Ok(());
        for words in text.lines().map(|line| line.split(' ').take(3).map(unescape).collect::<Vec<_>>()) {
            let [device, mount, kind] = &words[..] else { continue };
            let is_remote = device.contains(':') || device.starts_with("//");
            if !device.contains('/') || is_remote || kind == "iso9660" || reported.contains(device) {
                continue;
            }
            match files::statfs(mount) {
                Ok(space) if space.total_bytes > 0 => {
                    let usage = space.total_bytes.saturating_sub(space.free_bytes) as f64 / space.total_bytes as f64;
                    let free = size(space.free_bytes);
                    let total = size(space.total_bytes);
                    let description = format!(
                        "Filesystem {device} mounted on {mount} is {:.1}% used\n{free} of {total} remaining",
                        100.0 * usage
                    );
                    let event = Event::new("disk space usage", usage).with("device", device).with("mount", mount);
                    events.push(event.state(self.0.over(usage)).describe(description));
                    reported.insert(device.clone());
                }
                Err(error) if error.kind == ErrorKind::TimedOut => outcome = Err(error.into()),
                // Mounts that are hidden, or closed to this user, are usual.
                _ => {}
            }
        }
        outcome
    }
}
