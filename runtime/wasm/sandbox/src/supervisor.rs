//! Keeps one guest running: calls it within its limits, and replaces it after a fault.

use std::time::{Duration, Instant};

use ccrt_config::ConfigError;
use wasmtime::{Store, UpdateDeadline};

use crate::bindings::log::Level;
use crate::bindings::{aggregate, collect, lifecycle, messages, numbers, plan};
use crate::fault::Fault;
use crate::host::{HostState, Lasting};
use crate::log::printable;
use crate::registry::Registry;
use crate::{GuestKind, GuestSettings, GuestStatistics, Module};

/// The most rows or series in one call.
pub(crate) const RUN: usize = 2048;

/// An interpreter may need longer to start than to work.
const LEAST_TIME_TO_START: Duration = Duration::from_secs(5);

/// Faults and restarts may take five deadlines at a stretch, but at least `LEAST_BURST`, and in
/// the long run one part in `SHARE` of the time.
const DEADLINES_PER_BURST: u32 = 5;
const LEAST_BURST: Duration = Duration::from_secs(3);
const SHARE: u32 = 10;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// The interfaces that an instance exports.
pub(crate) struct Exports {
    pub(crate) plan: Option<plan::Guest>,
    pub(crate) numbers: Option<numbers::Guest>,
    pub(crate) messages: Option<messages::Guest>,
    pub(crate) aggregate: Option<aggregate::Guest>,
    pub(crate) collect: Option<collect::Guest>,
}

pub(crate) struct Supervisor {
    pub(crate) module: Module,
    pub(crate) settings: GuestSettings,
    pub(crate) statistics: GuestStatistics,
    deadline: Duration,
    config: String,
    /// Between instances, a store with no instance holds what lasts.
    store: Option<Store<HostState>>,
    exports: Option<Exports>,
    /// Counts instances, since series ids end with theirs.
    generation: u32,
    /// Whether the instance has done any work.
    used: bool,
    backoff: Backoff,
}

impl Supervisor {
    /// Starts the first instance. `deadline` is for settings that name none.
    pub(crate) fn start(
        module: Module,
        kind: GuestKind,
        settings: GuestSettings,
        deadline: Duration,
    ) -> Result<Self, ConfigError> {
        let kinds = &module.description().kinds;
        if !kinds.contains(&kind) {
            let name = &settings.name;
            return Err(ConfigError::new(format!(
                "module {name} has the wrong interface: its kind is {}, and {kind} is needed here",
                kinds[0]
            )));
        }
        let lasting = Lasting::new(&settings);
        let deadline = settings.limits.call.unwrap_or(deadline);
        let mut supervisor = Self {
            store: Some(new_store(&module, &settings, lasting)),
            config: settings.config.to_json(),
            backoff: Backoff::new((deadline * DEADLINES_PER_BURST).max(LEAST_BURST)),
            exports: None,
            generation: 0,
            used: false,
            statistics: GuestStatistics::default(),
            deadline,
            module,
            settings,
        };
        let started = supervisor.instantiate();
        let GuestSettings { name, config, .. } = &supervisor.settings;
        let locate = |problem: lifecycle::Problem| {
            let offset = problem.offset.map(|offset| offset as usize);
            config.descend(&problem.path).problem_inside(problem.at_key, offset, printable(&problem.message))
        };
        match started {
            Ok(Ok(warnings)) => warnings.into_iter().take(100).for_each(|warning| config.warn(locate(warning))),
            Ok(Err(refusal)) => return Err(locate(refusal)),
            Err(fault) => {
                let problem = ConfigError::new(format!("module {name} can't start: {}", printable(&fault.to_string())));
                supervisor.fail(fault);
                return Err(problem);
            }
        }
        Ok(supervisor)
    }

    #[expect(clippy::expect_used, reason = "it is absent only inside `discard`")]
    pub(crate) fn state(&mut self) -> &mut HostState {
        self.store.as_mut().expect("there is always a store").data_mut()
    }

    pub(crate) fn registry(&mut self) -> &mut Registry {
        &mut self.state().registry
    }

    pub(crate) fn generation(&self) -> u32 {
        self.generation
    }

    pub(crate) fn is_fresh(&self) -> bool {
        !self.used
    }

    /// Says that the instance has done some work.
    pub(crate) fn mark_used(&mut self) {
        self.used = self.exports.is_some();
    }

    pub(crate) fn statistics(&self) -> GuestStatistics {
        let Some(HostState { lasting, memory, .. }) = self.store.as_ref().map(Store::data) else {
            return self.statistics.clone();
        };
        GuestStatistics {
            counters: lasting.counters.clone(),
            denied: lasting.denied,
            memory: memory.used,
            is_suspended: self.backoff.is_suspended(),
            ..self.statistics.clone()
        }
    }

    pub(crate) fn log(&mut self, level: Level, text: std::fmt::Arguments<'_>) {
        self.state().lasting.log.host_says(level, text);
    }

    /// Makes sure that there is an instance.
    pub(crate) fn ready(&mut self) -> Result<(), Fault> {
        if self.exports.is_some() {
            return Ok(());
        }
        if self.backoff.is_suspended() {
            return Err(Fault::Suspended);
        }
        let began = Instant::now();
        let started = self.instantiate().and_then(|started| started.map_err(|refusal| Fault::Refused(refusal.message)));
        started.map(|_| self.backoff.charge(began.elapsed())).map_err(|fault| self.fail(fault))
    }

    /// Calls one of the interfaces of the instance, which must be [`ready`](Self::ready).
    pub(crate) fn call<I, T>(
        &mut self,
        interface: impl FnOnce(&Exports) -> &Option<I>,
        call: impl FnOnce(&I, &mut Store<HostState>) -> wasmtime::Result<T>,
    ) -> Result<T, Fault> {
        let (Some(Some(interface)), Some(store)) = (self.exports.as_ref().map(interface), &mut self.store) else {
            return Err(Fault::Suspended);
        };
        let result = within_limits(&self.module, store, self.deadline, |store| call(interface, store));
        self.statistics.busy += store.data().call.0.elapsed();
        store.data_mut().lasting.state.lock().save_if_due();
        result.map_err(|error| self.fail(Fault::from_error(&error, self.settings.limits.output)))
    }

    /// Does `work`, and does it again if the instance's memory may have been full beforehand.
    pub(crate) fn despite_leaks<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        let was_fresh = self.is_fresh();
        work(self).or_else(|fault| if fault.may_be_a_leak(was_fresh) { work(self) } else { Err(fault) })
    }

    /// Ends input ids of the current instance, which `tell` announces to it.
    pub(crate) fn retire(&mut self, ids: &[u32], tell: impl Fn(&mut Self, &[u32]) -> Result<(), Fault>) {
        for ids in ids.chunks(RUN) {
            if let Err(fault) = tell(self, ids) {
                return self.log(Level::Warn, format_args!("restarting, because in `retire` {fault}"));
            }
            for &id in ids.iter() {
                self.registry().remove(id);
            }
        }
    }

    /// Ends the instance because of `fault` in its last call, and returns that.
    pub(crate) fn fail(&mut self, fault: Fault) -> Fault {
        let began = self.state().call.0;
        self.statistics.faults += 1;
        self.discard();
        match &fault {
            Fault::Trap { backtrace, .. } => self.state().lasting.log.backtrace(backtrace),
            Fault::Memory(_) => self.log(Level::Info, format_args!("restarting, because {fault}")),
            _ => {}
        }
        self.backoff.charge(began.elapsed());
        if let Some(pause) = self.backoff.suspend_if_spent() {
            tracing::error!(
                "module {}: suspended for {pause:?} after repeated faults; the last: {}",
                self.settings.name,
                printable(&fault.to_string())
            );
        }
        fault
    }

    fn discard(&mut self) {
        (self.exports, self.used, self.generation) = (None, false, self.generation.wrapping_add(1));
        self.store = self.store.take().map(|store| new_store(&self.module, &self.settings, store.into_data().lasting));
    }

    fn instantiate(&mut self) -> Result<Result<Vec<lifecycle::Problem>, lifecycle::Problem>, Fault> {
        let module = &*self.module.0;
        let store = self.store.as_mut().ok_or(Fault::Suspended)?;
        let start = |store: &mut Store<HostState>| {
            let instance = module.prepared.instantiate(&mut *store)?;
            let exports = Exports {
                plan: module.plan.as_ref().map(|export| export.load(&mut *store, &instance)).transpose()?,
                numbers: module.numbers.as_ref().map(|export| export.load(&mut *store, &instance)).transpose()?,
                messages: module.messages.as_ref().map(|export| export.load(&mut *store, &instance)).transpose()?,
                aggregate: module.aggregate.as_ref().map(|export| export.load(&mut *store, &instance)).transpose()?,
                collect: module.collect.as_ref().map(|export| export.load(&mut *store, &instance)).transpose()?,
            };
            Ok((exports, module.lifecycle.load(&mut *store, &instance)?.call_start(store, &self.config)?))
        };
        let started = within_limits(&self.module, store, self.deadline.max(LEAST_TIME_TO_START), start);
        let (exports, answer) = started.map_err(|error| Fault::from_error(&error, self.settings.limits.output))?;
        self.exports = answer.is_ok().then_some(exports);
        Ok(answer)
    }
}

fn new_store(module: &Module, settings: &GuestSettings, lasting: Lasting) -> Store<HostState> {
    let mut store = Store::new(&module.0.sandbox.0.engine, HostState::new(lasting, settings));
    store.limiter(|state| &mut state.memory);
    store.set_hostcall_fuel(settings.limits.output);
    store.epoch_deadline_callback(|store| match store.data() {
        state if state.time_left().is_zero() => Err(Fault::Deadline(state.call.1).into()),
        _ => Ok(UpdateDeadline::Continue(1)),
    });
    store
}

fn within_limits<T>(
    module: &Module,
    store: &mut Store<HostState>,
    deadline: Duration,
    call: impl FnOnce(&mut Store<HostState>) -> T,
) -> T {
    let shared = &module.0.sandbox.0;
    let _awake = shared.watchdog.wake();
    let _timers = shared.runtime.enter();
    store.data_mut().call = (Instant::now(), deadline);
    store.set_epoch_deadline(1);
    call(store)
}

/// Counts the time that faults cost rather than their number: a cheap trap on a few series must
/// not cost the other series their rules, and a loop must not cost everyone their time.
struct Backoff {
    burst: Duration,
    spent: Duration,
    /// When `spent` was last brought up to date.
    updated: Instant,
    pause: Duration,
    suspended_until: Option<Instant>,
}

impl Backoff {
    fn new(burst: Duration) -> Self {
        Self { burst, spent: Duration::ZERO, updated: Instant::now(), pause: FIRST_PAUSE, suspended_until: None }
    }

    fn is_suspended(&self) -> bool {
        self.suspended_until.is_some_and(|until| Instant::now() < until)
    }

    fn charge(&mut self, cost: Duration) {
        self.spent = self.spent.saturating_sub(std::mem::replace(&mut self.updated, Instant::now()).elapsed() / SHARE);
        if self.spent.is_zero() {
            self.pause = FIRST_PAUSE;
        }
        self.spent += cost;
    }

    fn suspend_if_spent(&mut self) -> Option<Duration> {
        let pause = Some(self.pause).filter(|_| self.spent > self.burst)?;
        self.suspended_until = Some(Instant::now() + pause);
        self.pause = (pause * 2).min(LONGEST_PAUSE);
        Some(pause)
    }
}
