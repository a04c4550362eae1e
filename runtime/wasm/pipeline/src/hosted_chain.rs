//! A [`ModuleHost`] for a program that has a single chain, such as the metric store.
//!
//! A *chain* runs one configuration key `process_messages`: the built-in rules, and then the WebAssembly modules that
//! it names. A *tap* copies the messages at one stage of the chain to an operator. A series is *retired* when the
//! series table forgets it, after which its id may be reused.

use std::ops::Range;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Instant;

use bytes::Bytes;
use ccrt_api::TapRequest;
use ccrt_config::{ConfigError, ConfigNode, choose};
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};
use ccrt_sandbox::TimerCall;
use tokio::sync::mpsc::Sender;

use crate::chain::ProcessorChain;
use crate::context::ProcessContext;
use crate::host::{ModuleHost, SharedModules};
use crate::tap::{Tap, TapError};

/// A chain that one thread runs, while other threads reach its modules through [`host`](Self::host).
pub struct HostedChain {
    chain: ProcessorChain,
    host: Arc<SingleChainHost>,
    /// Taps that wait for the next batch, each with its position in the chain.
    new_taps: mpsc::Receiver<(usize, Tap)>,
}

/// The [`ModuleHost`] of a [`HostedChain`], through which operators change its modules and tap it.
struct SingleChainHost {
    /// The name of the chain's stage, such as `store`.
    place: &'static str,
    modules: SharedModules,
    /// The chain's [stages](ProcessorChain::stages), which are known once it has started.
    stages: OnceLock<Vec<(String, Range<usize>)>>,
    /// The channel that hands new taps to the chain's thread, each with its position in the chain.
    new_taps: mpsc::Sender<(usize, Tap)>,
}

impl HostedChain {
    /// Loads the sections `modules` and `tables`, and starts the guests of `process_messages` under the name `place`.
    pub fn start(
        place: &'static str,
        process_messages: Option<&ConfigNode>,
        modules: &ConfigNode,
        tables: &ConfigNode,
        context: ProcessContext,
    ) -> Result<Self, ConfigError> {
        let (sender, new_taps) = mpsc::channel();
        let host =
            SingleChainHost { place, modules: SharedModules::new(context), stages: OnceLock::new(), new_taps: sender };
        let trusted_keys = Vec::new();
        host.load_modules(modules, tables, trusted_keys)?.commit();
        let chain = ProcessorChain::read(place, process_messages, &host.modules.read())?;
        if host.modules.read().tables().local_jobs().is_some() {
            modules.warn(ConfigError::new(format!("the table jobs is empty in the {place}; use it on the nodes")));
        }
        host.stages.get_or_init(|| chain.stages(place));
        Ok(Self { chain, host: Arc::new(host), new_taps })
    }

    /// Returns the interface through which the chain's modules are uploaded, shadowed and tapped.
    pub fn host(&self) -> Arc<dyn ModuleHost> {
        self.host.clone()
    }

    /// Replaces the messages of `batch` by their results, and returns the messages that were dropped.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable) -> &[Row] {
        for (position, tap) in self.new_taps.try_iter() {
            self.chain.add_tap(position, tap);
        }
        self.chain.process(batch, table)
    }

    /// Returns when a guest wants its next tick, or `None` if none does.
    pub fn next_tick(&self) -> Option<Instant> {
        self.chain.next_tick()
    }

    /// Fills the empty `batch` with the results of the ticks that are due.
    pub fn tick(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        self.chain.call_timers(TimerCall::Tick, batch, table);
    }

    /// Fills the empty `batch` with all that the guests hold back. Call this after the last message.
    pub fn flush(&mut self, batch: &mut Batch, table: &mut SeriesTable) {
        self.chain.call_timers(TimerCall::Flush, batch, table);
    }

    /// Forgets series that the table has retired.
    pub fn retire(&mut self, series: &[SeriesId]) {
        self.chain.retire(series);
    }

    /// Logs the guests' failures and counters, and saves their state.
    pub fn finish(self) {
        self.chain.log_summary();
        self.host.modules.read().save_states();
    }
}

impl ModuleHost for SingleChainHost {
    fn modules(&self) -> &SharedModules {
        &self.modules
    }

    fn tap(&self, request: TapRequest, lines: Sender<Bytes>) -> Result<(), TapError> {
        let stages = self.stages.get().map(Vec::as_slice).unwrap_or_default();
        let stage = choose("stage", &request.stage, stages).map_err(TapError::UnknownStage)?;
        let position = if request.before { stage.start } else { stage.end };
        self.new_taps.send((position, Tap::new(&request, lines)?)).map_err(|_| TapError::Stopped(self.place))
    }
}
