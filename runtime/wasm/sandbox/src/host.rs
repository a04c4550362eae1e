//! The host's side of one instance, and the imports that every guest has.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ccrt_capabilities::{GuestCapabilities, SharedGuestState};

use crate::bindings::{log, node, state, types};
use crate::log::GuestLog;
use crate::memory::MemoryCap;
use crate::registry::Registry;
use crate::wasi::Wasi;
use crate::{GuestSettings, HostContext};

const MAX_COUNTERS: usize = 64;
const MAX_COUNTER_NAME_BYTES: usize = 64;

/// What one instance of a guest hands on to the next.
pub(crate) struct Lasting {
    pub(crate) log: GuestLog,
    pub(crate) counters: BTreeMap<String, u64>,
    pub(crate) world: HostContext,
    pub(crate) access: GuestCapabilities,
    pub(crate) denied: u64,
    pub(crate) state: SharedGuestState,
}

impl Lasting {
    pub(crate) fn new(GuestSettings { name, grants, world, .. }: &GuestSettings) -> Self {
        Self {
            log: GuestLog::new(name, world.rehearsal.clone()),
            counters: BTreeMap::new(),
            access: GuestCapabilities::new(
                grants.clone(),
                world.outside.clone(),
                world.host.root(),
                world.rehearsal.is_some(),
            ),
            denied: 0,
            state: world.state.clone().unwrap_or_default(),
            world: world.clone(),
        }
    }
}

pub(crate) struct HostState {
    pub(crate) lasting: Lasting,
    pub(crate) wasi: Wasi,
    pub(crate) memory: MemoryCap,
    pub(crate) registry: Registry,
    pub(crate) input_limit: usize,
    /// When the call in progress began, and how long it may take.
    pub(crate) call: (Instant, Duration),
}

impl HostState {
    pub(crate) fn new(lasting: Lasting, settings: &GuestSettings) -> Self {
        Self {
            wasi: Wasi::new(&lasting.log, lasting.world.rehearsal.as_ref()),
            input_limit: settings.limits.input,
            memory: MemoryCap::new(settings.limits.memory),
            registry: Registry::new(settings.limits.series),
            call: (Instant::now(), Duration::ZERO),
            lasting,
        }
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.call.1.saturating_sub(self.call.0.elapsed())
    }
}

impl types::Host for HostState {}

impl log::Host for HostState {
    fn write(&mut self, level: log::Level, text: String) {
        self.lasting.log.guest_says(level, &text);
    }

    fn count(&mut self, name: String, amount: u64) {
        let counters = &mut self.lasting.counters;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if let Some(count) = counters.get_mut(&name) {
            *count = count.saturating_add(amount);
        } else if counters.len() < MAX_COUNTERS
            && (1..=MAX_COUNTER_NAME_BYTES).contains(&name.len())
            && name.bytes().all(is_plain)
        {
            counters.insert(name, amount);
        }
    }
}

impl state::Host for HostState {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        self.lasting.state.lock().get(&key).map(<[u8]>::to_vec)
    }

    fn set(&mut self, key: String, value: Vec<u8>) -> Result<(), String> {
        self.lasting.state.lock().set(key, value)
    }

    fn remove(&mut self, key: String) {
        self.lasting.state.lock().remove(&key);
    }

    fn keys(&mut self) -> Vec<String> {
        self.lasting.state.lock().keys().cloned().collect()
    }
}

impl node::Host for HostState {
    fn hostname(&mut self) -> String {
        self.lasting.world.host.name().to_owned()
    }

    fn hwthreads(&mut self) -> Vec<node::Hwthread> {
        let convert = |ccrt_system::Hwthread { id, core, core_id, die, socket, numa_domain }| node::Hwthread {
            id,
            core,
            core_id,
            die,
            socket,
            numa_domain,
        };
        self.lasting.world.host.hwthreads().into_iter().map(convert).collect()
    }
}
