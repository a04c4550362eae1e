//! Keeps one guest running: calls its instance within the limits, and replaces the instance after a fault.
//!
//! This file drives wasmtime and reads the clock. The decisions about restarts and suspension are in [`restart`].
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends.
//! After repeated faults a guest is *suspended*: no new instance starts for a while.

mod restart;

use std::time::{Duration, Instant};

use ccrt_capabilities::GuestTables;
use ccrt_config::ConfigError;
use ccrt_message::MAX_ENTRIES;
use wasmtime::{Store, UpdateDeadline};

use self::restart::GuestRestartState;
use crate::bindings::lifecycle;
use crate::bindings::log::Level;
use crate::bindings::shared_plans::Dependencies;
use crate::fault::GuestFault;
use crate::host::{GuestHostState, PersistentHostState};
use crate::module::GuestExports;
use crate::registry::GuestSeriesRegistry;
use crate::{GuestKind, GuestLimits, GuestSettings, GuestStatistics, Module};

/// The most rows or series that the host sends a guest in one call.
pub(crate) const MAX_ITEMS_PER_CALL: usize = 2048;

/// The shortest deadline for starting an instance. An interpreter may need longer to start than to work.
const MIN_START_DEADLINE: Duration = Duration::from_secs(5);

/// The most warnings about its configuration that a guest may give.
const MAX_CONFIG_WARNINGS: usize = 100;

/// The reason why an instance didn't start.
enum GuestStartError {
    /// The guest's `start` function has refused the configuration.
    ConfigRefused(lifecycle::Problem),
    /// The configuration has no place for one of the secrets.
    MisplacedSecret(ConfigError),
    Fault(GuestFault),
}

/// What an instance has said at its start.
struct GuestStartAnswer {
    /// The guest's warnings about its configuration.
    warnings: Vec<lifecycle::Problem>,
    plan_dependencies: Option<Dependencies>,
    tick_period_ms: Option<u32>,
}

/// The supervisor that calls a guest within its limits, and restarts it after a fault. Processors, aggregators and
/// collectors make all their calls through it.
pub(crate) struct GuestSupervisor {
    pub(crate) module: Module,
    pub(crate) settings: GuestSettings,
    /// The counts that the supervisor and its owner keep. [`Self::statistics`] fills in the other fields.
    pub(crate) statistics: GuestStatistics,
    /// The labels that the first instance has said its plans depend on. `None` means that it has said nothing.
    pub(crate) plan_dependencies: Option<Dependencies>,
    /// The time between two ticks that the first instance has asked for. `None` means that it wants none.
    pub(crate) tick_period_ms: Option<u32>,
    /// The bytes of memory below which an instance may enlarge its cache of series' text.
    cache_memory_limit: usize,
    /// The wall time that one call may take.
    deadline: Duration,
    /// The store of the current instance. Between instances, an empty store holds the host's persistent state. This is
    /// `None` only while the store is being replaced.
    store: Option<Store<GuestHostState>>,
    /// The interfaces of the current instance. `None` means that there is no instance.
    exports: Option<GuestExports>,
    restart_state: GuestRestartState,
}

impl GuestSupervisor {
    /// Starts the first instance of `module` as a guest of `kind`. `default_deadline` applies unless the
    /// configuration key `limits.call` is set.
    ///
    /// The guest's warnings are added to those of its configuration, and its refusal becomes the error.
    pub(crate) fn start(
        module: Module,
        kind: GuestKind,
        settings: GuestSettings,
        default_deadline: Duration,
    ) -> Result<Self, ConfigError> {
        check_kind(&module, kind, &settings.name)?;
        let deadline = settings.limits.call.unwrap_or(default_deadline);
        let store = new_store(&module, &settings.limits, PersistentHostState::new(&settings));
        let mut supervisor = Self {
            statistics: GuestStatistics::default(),
            plan_dependencies: None,
            tick_period_ms: None,
            cache_memory_limit: settings.limits.memory / 2,
            deadline,
            store: Some(store),
            exports: None,
            restart_state: GuestRestartState::new(deadline, Instant::now()),
            module,
            settings,
        };

        match supervisor.start_instance() {
            Ok(GuestStartAnswer { warnings, plan_dependencies, tick_period_ms }) => {
                supervisor.plan_dependencies = plan_dependencies;
                supervisor.tick_period_ms = tick_period_ms;
                supervisor.restart_state.record_first_start();
                for warning in warnings.iter().take(MAX_CONFIG_WARNINGS) {
                    let located = supervisor.locate_in_config(warning);
                    supervisor.settings.config.warn(located);
                }
                Ok(supervisor)
            }
            Err(GuestStartError::ConfigRefused(refusal)) => Err(supervisor.locate_in_config(&refusal)),
            Err(GuestStartError::MisplacedSecret(error)) => Err(error),
            Err(GuestStartError::Fault(fault)) => {
                let fault = supervisor.fail(fault);
                let reason = supervisor.make_safe(&fault.to_string());
                Err(ConfigError::new(format!("module {} can't start: {reason}", supervisor.settings.name)))
            }
        }
    }

    /// Returns the registry of the current instance's series ids.
    pub(crate) fn registry(&mut self) -> &mut GuestSeriesRegistry {
        &mut self.host_state().registry
    }

    /// Returns the guest's access to tables.
    #[inline]
    pub(crate) fn tables(&mut self) -> &mut GuestTables {
        &mut self.host_state().persistent.tables
    }

    /// Returns text from the guest without its secrets and control characters, and cut to the length of a log line.
    pub(crate) fn make_safe(&mut self, text: &str) -> String {
        self.host_state().persistent.log.make_safe(text)
    }

    /// Turns a guest's complaint, which has a path into its configuration, into an error with a place in the file.
    fn locate_in_config(&mut self, complaint: &lifecycle::Problem) -> ConfigError {
        let offset = complaint.offset.map(|offset| offset as usize);
        let message = self.make_safe(&complaint.message);
        self.settings.config.descend(&complaint.path).error_inside(complaint.at_key, offset, message)
    }

    /// Returns a number that changes whenever an instance ends. A series id is valid only within its generation.
    pub(crate) fn generation(&self) -> u32 {
        self.restart_state.generation()
    }

    /// Returns `true` if the next call goes to an instance that has done no work, and so can't have leaked memory.
    pub(crate) fn is_fresh(&self) -> bool {
        self.restart_state.is_fresh()
    }

    /// Returns `true` if the current instance may enlarge its cache of series' text.
    pub(crate) fn has_memory_for_caches(&mut self) -> bool {
        self.host_state().memory_limiter.used_bytes < self.cache_memory_limit
    }

    /// Records that the current instance has done work.
    pub(crate) fn mark_used(&mut self) {
        self.restart_state.record_work();
    }

    pub(crate) fn statistics(&self) -> GuestStatistics {
        let mut statistics = self.statistics.clone();
        statistics.faults = self.restart_state.faults();
        statistics.is_suspended =
            self.restart_state.was_ever_suspended() && self.restart_state.is_suspended(Instant::now());
        if let Some(store) = &self.store {
            let host_state = store.data();
            statistics.counters = host_state.persistent.counters.clone();
            statistics.denied = host_state.persistent.denied_calls;
            statistics.memory = host_state.memory_limiter.used_bytes;
        }
        statistics
    }

    /// Writes a line about the guest to its rate-limited log.
    pub(crate) fn log(&mut self, level: Level, text: std::fmt::Arguments<'_>) {
        self.host_state().persistent.log.write_from_host(level, text);
    }

    /// Starts an instance if none is running. Fails if the guest is suspended, or if the start fails.
    pub(crate) fn ensure_instance(&mut self) -> Result<(), GuestFault> {
        if self.restart_state.is_running() {
            return Ok(());
        }
        let began = Instant::now();
        if self.restart_state.is_suspended(began) {
            return Err(GuestFault::Suspended);
        }

        match self.start_instance() {
            Ok(answer) if answer.plan_dependencies != self.plan_dependencies => {
                Err(self.fail(GuestFault::Contract("each instance must declare the same labels")))
            }
            // The first instance has given the same warnings.
            Ok(_) => {
                self.restart_state.record_restart(began, Instant::now());
                Ok(())
            }
            Err(GuestStartError::ConfigRefused(refusal)) => Err(self.fail(GuestFault::ConfigRefused(refusal.message))),
            Err(GuestStartError::MisplacedSecret(error)) => {
                Err(self.fail(GuestFault::ConfigRefused(error.to_string())))
            }
            Err(GuestStartError::Fault(fault)) => Err(self.fail(fault)),
        }
    }

    /// Makes `call` on the interface that `select_interface` picks, within the guest's limits. A fault ends the
    /// instance.
    ///
    /// An instance [must be running](Self::ensure_instance) and have that interface. If not, this returns `Suspended`.
    pub(crate) fn call<I, T>(
        &mut self,
        select_interface: impl FnOnce(&GuestExports) -> &Option<I>,
        call: impl FnOnce(&I, &mut Store<GuestHostState>) -> wasmtime::Result<T>,
    ) -> Result<T, GuestFault> {
        let Some(store) = &mut self.store else { return Err(GuestFault::Suspended) };
        let Some(exports) = &self.exports else { return Err(GuestFault::Suspended) };
        let Some(interface) = select_interface(exports) else { return Err(GuestFault::Suspended) };

        let result = call_with_deadline(&self.module, store, self.deadline, |store| call(interface, store));
        self.statistics.busy += store.data().call_began.elapsed();
        store.data().persistent.guest_state.lock().save_if_due();

        match result {
            Ok(value) => Ok(value),
            Err(error) => Err(self.fail(GuestFault::from_wasmtime(&error, self.settings.limits.output))),
        }
    }

    /// Runs `work`, and runs it once more if it ran out of memory on an instance that had done work before.
    pub(crate) fn retry_after_leak<T>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Result<T, GuestFault>,
    ) -> Result<T, GuestFault> {
        let was_fresh = self.is_fresh();
        match work(self) {
            Err(fault) if fault.may_be_a_leak(was_fresh) => work(self),
            result => result,
        }
    }

    /// Ends the ids of input series in the current instance. `call_retire` tells the guest about some of them.
    pub(crate) fn retire(&mut self, ids: &[u32], call_retire: impl Fn(&mut Self, &[u32]) -> Result<(), GuestFault>) {
        for chunk in ids.chunks(MAX_ITEMS_PER_CALL) {
            if let Err(fault) = call_retire(self, chunk) {
                // The remaining ids have ended with the instance.
                self.log(Level::Warn, format_args!("restarting, because in `retire` {fault}"));
                return;
            }
            for &id in chunk {
                self.registry().remove(id);
            }
        }
    }

    /// Ends the instance because of `fault` in its latest call, which may suspend the guest. Returns the same fault.
    pub(crate) fn fail(&mut self, fault: GuestFault) -> GuestFault {
        let call_began = self.host_state().call_began;
        self.discard_instance();
        match &fault {
            GuestFault::Trap { backtrace, .. } => self.host_state().persistent.log.write_backtrace(backtrace),
            GuestFault::Memory { .. } => {
                // The guest's own data may need the memory that the cache took.
                self.cache_memory_limit /= 2;
                self.log(Level::Warn, format_args!("restarting, because {fault}"));
            }
            _ => {}
        }

        if let Some(suspension) = self.restart_state.record_fault(call_began, Instant::now()) {
            let reason = self.make_safe(&fault.to_string());
            let name = &self.settings.name;
            tracing::error!("module {name}: suspended for {suspension:?} after repeated faults; the last: {reason}");
        }
        fault
    }

    #[expect(clippy::expect_used, reason = "the store is absent only inside `discard_instance`")]
    fn host_state(&mut self) -> &mut GuestHostState {
        self.store.as_mut().expect("there is always a store").data_mut()
    }

    /// Frees the instance, which wasmtime can do only by dropping its whole store, and makes a store for the next one.
    fn discard_instance(&mut self) {
        self.exports = None;
        if let Some(old_store) = self.store.take() {
            let persistent = old_store.into_data().persistent;
            self.store = Some(new_store(&self.module, &self.settings.limits, persistent));
        }
    }

    /// Creates an instance and calls its functions `start`, `declare` and `period-ms`.
    fn start_instance(&mut self) -> Result<GuestStartAnswer, GuestStartError> {
        let Some(store) = &mut self.store else { return Err(GuestStartError::Fault(GuestFault::Suspended)) };
        let (config_json, secret_filter) =
            self.settings.secrets.reveal_in(&self.settings.config).map_err(GuestStartError::MisplacedSecret)?;
        store.data().persistent.log.hide(secret_filter);
        let deadline = self.deadline.max(MIN_START_DEADLINE);
        let started = call_with_deadline(&self.module, store, deadline, |store| {
            let (lifecycle, exports) = self.module.instantiate(store)?;
            let answer = lifecycle.call_start(&mut *store, &config_json)?;
            let dependencies = match &exports.shared_plans {
                Some(shared_plans) if answer.is_ok() => shared_plans.call_declare(&mut *store)?,
                _ => None,
            };
            let tick_period_ms = match &exports.timer {
                Some(timer) if answer.is_ok() => timer.call_period_ms(store)?,
                _ => None,
            };
            Ok((exports, answer, dependencies, tick_period_ms))
        });

        let output_limit = self.settings.limits.output;
        let (exports, answer, plan_dependencies, tick_period_ms) =
            started.map_err(|error| GuestStartError::Fault(GuestFault::from_wasmtime(&error, output_limit)))?;
        let warnings = answer.map_err(GuestStartError::ConfigRefused)?;
        if let Some(Dependencies { tags, meta, .. }) = &plan_dependencies
            && tags.len().max(meta.len()) > MAX_ENTRIES
        {
            return Err(GuestStartError::Fault(GuestFault::Contract("it declares more labels than a series can have")));
        }
        self.exports = Some(exports);
        Ok(GuestStartAnswer { warnings, plan_dependencies, tick_period_ms })
    }
}

fn check_kind(module: &Module, needed: GuestKind, name: &str) -> Result<(), ConfigError> {
    let kinds = &module.description().kinds;
    if kinds.contains(&needed) {
        return Ok(());
    }
    let actual = kinds[0];
    Err(ConfigError::new(format!(
        "module {name} has the wrong interface: its kind is {actual}, and {needed} is needed here"
    )))
}

/// Returns a store without an instance, which enforces the limits on memory, output and time.
fn new_store(module: &Module, limits: &GuestLimits, persistent: PersistentHostState) -> Store<GuestHostState> {
    let mut store = Store::new(&module.engine().wasmtime, GuestHostState::new(persistent, limits));
    store.limiter(|state| &mut state.memory_limiter);
    // This fuel bounds the bytes that wasmtime copies out of the guest at once.
    store.set_hostcall_fuel(limits.output);
    // A running guest calls this at each tick of the watchdog.
    store.epoch_deadline_callback(|store| {
        let state = store.data();
        if state.time_left().is_zero() {
            return Err(GuestFault::Deadline(state.call_deadline).into());
        }
        Ok(UpdateDeadline::Continue(1))
    });
    store
}

/// Runs `call`, which enters the guest, so that the guest traps once `deadline` has passed.
fn call_with_deadline<T>(
    module: &Module,
    store: &mut Store<GuestHostState>,
    deadline: Duration,
    call: impl FnOnce(&mut Store<GuestHostState>) -> wasmtime::Result<T>,
) -> wasmtime::Result<T> {
    let engine = module.engine();
    let _watched = engine.watchdog.watch_call();
    let _runtime_entered = engine.io_runtime.enter();

    let state = store.data_mut();
    state.call_began = Instant::now();
    state.call_deadline = deadline;
    // The store's callback checks the deadline after one tick of the watchdog.
    store.set_epoch_deadline(1);
    call(store)
}
