//! Notices when hardware threads go online or offline.
//!
//! A round is one call of a collector.

use ccrt_system::{Host, Hwthread};

use crate::files::read_text;

/// A watcher that tells a collector when the node's online hardware threads have changed, so that the collector can
/// remake its series. It reads only one file in a round without a change.
#[derive(Default)]
pub(crate) struct TopologyWatcher {
    /// The kernel's list of online CPUs at the previous poll, or `None` if it couldn't be read.
    online_list: Option<String>,
    hwthreads: Vec<Hwthread>,
}

impl TopologyWatcher {
    /// Returns the online hardware threads if they have changed since the previous call, and otherwise `None`.
    pub(crate) fn poll_change(&mut self, host: &Host) -> Option<&[Hwthread]> {
        let online_list = read_text(&host.path("/sys/devices/system/cpu/online")).ok();
        if online_list.is_some() && online_list == self.online_list {
            return None;
        }
        self.online_list = online_list;

        let hwthreads = host.hwthreads();
        if hwthreads == self.hwthreads {
            return None;
        }
        self.hwthreads = hwthreads;
        Some(&self.hwthreads)
    }
}
