//! The interfaces that every guest may import without a grant: `log`, `state`, `node` and `registry`.
//!
//! The files in `wit/` document each function.
//!
//! A *guest* is a running WebAssembly module. A *grant* is the operator's permission for it to reach something outside
//! the sandbox.

use super::GuestHostState;
use crate::bindings::{log, node, registry, state, types};
use crate::convert::series_to_wit;

const MAX_COUNTERS: usize = 64;
const MAX_COUNTER_NAME_BYTES: usize = 64;

impl types::Host for GuestHostState {}

impl log::Host for GuestHostState {
    fn write(&mut self, level: log::Level, text: String) {
        self.persistent.log.write_from_guest(level, &text);
    }

    fn count(&mut self, name: String, amount: u64) {
        let counters = &mut self.persistent.counters;
        if let Some(count) = counters.get_mut(&name) {
            *count = count.saturating_add(amount);
        } else if counters.len() < MAX_COUNTERS && is_valid_counter_name(&name) {
            counters.insert(name, amount);
        } else if !std::mem::replace(&mut self.persistent.has_logged_refused_counter, true) {
            let rule = format_args!(
                "{MAX_COUNTERS} at most, each named by up to {MAX_COUNTER_NAME_BYTES} of A-Z, a-z, 0-9 and _"
            );
            let text = format_args!("the counter {name:.80} is left out; a guest has {rule}");
            self.persistent.log.write_from_host(log::Level::Warn, text);
        }
    }
}

fn is_valid_counter_name(name: &str) -> bool {
    (1..=MAX_COUNTER_NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

impl state::Host for GuestHostState {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        self.persistent.guest_state.lock().get(&key).map(<[u8]>::to_vec)
    }

    fn set(&mut self, key: String, value: Vec<u8>) -> Result<(), String> {
        self.persistent.guest_state.lock().set(key, value, self.state_limit)
    }

    fn remove(&mut self, key: String) {
        self.persistent.guest_state.lock().remove(&key);
    }

    fn keys(&mut self) -> Vec<String> {
        self.persistent.guest_state.lock().keys().cloned().collect()
    }

    fn save_soon(&mut self) {
        self.persistent.guest_state.lock().save_soon();
    }
}

impl node::Host for GuestHostState {
    fn hostname(&mut self) -> String {
        self.persistent.context.host.name().to_owned()
    }

    fn hwthreads(&mut self) -> Vec<node::Hwthread> {
        self.persistent.context.host.hwthreads().into_iter().map(hwthread_to_wit).collect()
    }
}

fn hwthread_to_wit(hwthread: ccrt_system::Hwthread) -> node::Hwthread {
    let ccrt_system::Hwthread { id, core, core_id, die, socket, numa_domain } = hwthread;
    node::Hwthread { id, core, core_id, die, socket, numa_domain }
}

impl registry::Host for GuestHostState {
    fn declare(&mut self, series: types::Series) -> Result<u32, String> {
        self.registry.declare(&series)
    }

    fn derive(&mut self, parent: u32, edits: Vec<types::Edit>) -> Result<u32, String> {
        self.registry.derive(parent, &edits)
    }

    fn release(&mut self, id: u32) -> Result<(), String> {
        self.registry.release(id)
    }

    fn describe(&mut self, id: u32) -> Result<types::Series, String> {
        Ok(series_to_wit(&*self.registry.describe(id)?))
    }
}
