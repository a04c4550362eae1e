//! Notices when hardware threads come and go, at the cost of one file per round.

use ccrt_system::{Host, Hwthread};

use crate::files::read_text;

#[derive(Default)]
pub(crate) struct Topology {
    online: Option<String>,
    hwthreads: Vec<Hwthread>,
}

impl Topology {
    /// The online hardware threads, if they aren't those of the previous call.
    pub(crate) fn changed(&mut self, host: &Host) -> Option<&[Hwthread]> {
        let online = read_text(&host.path("/sys/devices/system/cpu/online")).ok();
        if online.is_some() && online == self.online {
            return None;
        }
        self.online = online;
        let previous = std::mem::replace(&mut self.hwthreads, host.hwthreads());
        (previous != self.hwthreads).then_some(&self.hwthreads)
    }
}
