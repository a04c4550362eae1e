//! Runs a processor, which is a guest that keeps, drops, changes and adds messages.
//!
//! The guest is asked once for each series what should become of its messages. The answer is the series' *plan*, which
//! series may share ([`plans`]). The host carries out most plans by itself. The others send the messages to the guest,
//! through one of its *tiers*: `samples` if the guest has it ([`samples_tier`]), and otherwise `numbers` and `messages`
//! ([`separate_tiers`]).
//!
//! A batch is processed in *chunks* of rows. For each chunk the host
//!
//! 1. asks for the plans that it lacks ([`planning`]),
//! 2. sends the guest the rows that the plans ask for, and only then
//! 3. writes the results, in the order of the input ([`merge`]).
//!
//! A plan ends when a row of a table that it has read changes. A processor's [`timer`] gives results without input.
//!
//! After a fault nothing of the chunk has been written, so it can be tried again row by row.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! series is *retired* when the series table forgets it, after which its id may be reused.

mod edited;
mod merge;
mod output;
mod planning;
mod plans;
mod rewrite;
mod samples_tier;
mod separate_tiers;
mod timer;

use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesId, SeriesTable};

use self::merge::merge_results;
use self::output::ProcessorOutput;
use self::plans::{PlanTable, SeriesPlan};
use self::samples_tier::SamplesTier;
use self::separate_tiers::SeparateTiersInput;
use self::timer::TickSchedule;
pub use self::timer::TimerCall;
use crate::bindings::log::Level;
use crate::bindings::shared_plans::Dependencies;
use crate::fault::GuestFault;
use crate::supervisor::{GuestSupervisor, MAX_ITEMS_PER_CALL};
use crate::{GuestKind, GuestLimits, GuestSettings, GuestStatistics, Module, SlowPathCause, Tier};

/// A running guest that keeps, drops, changes and adds messages.
///
/// A processor keeps state by series id, so it must always be used with the same [`SeriesTable`].
pub struct GuestProcessor {
    guest: GuestSupervisor,
    plans: PlanTable,
    /// `true` if the guest's tiers other than `messages` are bypassed.
    whole_messages_only: bool,
    /// The buffer for the input rows of a batch, which is kept for its memory.
    input_rows: Vec<Row>,
    samples_tier: SamplesTier,
    separate_tiers_input: SeparateTiersInput,
    /// The times of the guest's ticks. `None` means that it wants none.
    ticks: Option<TickSchedule>,
    /// `true` if the guest has been flushed, and has had no message since.
    is_flushed: bool,
}

impl GuestProcessor {
    /// Starts `module` as a processor. The guest's warnings are added to those of its configuration.
    pub fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        let guest = GuestSupervisor::start(module, GuestKind::Processor, settings, GuestLimits::PROCESSOR_DEADLINE)?;
        let dependencies = if guest.module.has_plan_tier() {
            guest.plan_dependencies.clone()
        } else if guest.module.has_numbers_tier() {
            None
        } else {
            // The host decides by itself, and the same for all series.
            Some(Dependencies { tags: Vec::new(), meta: Vec::new(), stateless: false })
        };
        Ok(Self {
            ticks: guest.tick_period_ms.map(|period_ms| TickSchedule::new(period_ms, guest.settings.context.now())),
            is_flushed: false,
            guest,
            plans: PlanTable::new(dependencies),
            whole_messages_only: false,
            input_rows: Vec::new(),
            samples_tier: SamplesTier::new(),
            separate_tiers_input: SeparateTiersInput::new(),
        })
    }

    /// Makes the processor skip planning and send every message whole, so that tests can compare a guest's tiers.
    #[must_use]
    pub fn with_whole_messages_only(self) -> Self {
        Self { whole_messages_only: true, ..self }
    }

    /// Returns `true` if series that agree in the labels which the guest has declared share one plan.
    pub fn shares_plans(&self) -> bool {
        self.plans.dependencies().is_some()
    }

    /// Returns `true` if the guest has declared that it remembers nothing of earlier samples.
    pub fn is_stateless(&self) -> bool {
        self.plans.dependencies().is_some_and(|declared| declared.stateless)
    }

    /// Returns the counts of what the guest has done since the start.
    pub fn statistics(&self) -> GuestStatistics {
        self.guest.statistics()
    }

    /// Returns the tier that handles the messages of `series`, or `None` if the series has no plan yet.
    pub fn tier(&self, series: SeriesId) -> Option<Tier> {
        match self.plans.get(series) {
            SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Outdated => None,
            SeriesPlan::Keep | SeriesPlan::Drop | SeriesPlan::Rewrite(_) | SeriesPlan::Failed => Some(Tier::Plan),
            SeriesPlan::Numbers { .. } => Some(Tier::Numbers),
            SeriesPlan::Messages => Some(Tier::Messages),
        }
    }

    /// Returns the reason why messages of `series` have crossed the sandbox with their text, or `None` if they haven't.
    pub fn slow_path_cause(&mut self, series: SeriesId, table: &SeriesTable) -> Option<SlowPathCause> {
        if self.tier(series)? != Tier::Messages {
            None
        } else if table.without_host(series).number_type().is_none() {
            Some(SlowPathCause::InputIsNotNumeric)
        } else if self.uses_samples_tier() {
            self.samples_tier.slow_path_cause(series, &mut self.guest)
        } else {
            Some(SlowPathCause::NoSamplesInterface)
        }
    }

    /// Returns the plan of `series` in words, or `None` if the series has no plan yet. Equal plans have equal words.
    pub fn describe_plan(&self, series: SeriesId) -> Option<String> {
        let description = match self.plans.get(series) {
            SeriesPlan::Unknown | SeriesPlan::Listed | SeriesPlan::Outdated => return None,
            SeriesPlan::Keep => "keep".into(),
            SeriesPlan::Drop => "drop".into(),
            SeriesPlan::Rewrite(rewrite) => rewrite.to_string(),
            SeriesPlan::Numbers { .. } => "numbers".into(),
            SeriesPlan::Messages => "messages".into(),
            SeriesPlan::Failed => "failed".into(),
        };
        Some(description)
    }

    /// Replaces the messages of `batch` by the guest's results for them.
    ///
    /// The messages that the guest drops are appended to `dropped`. Their values stay valid until `batch` is cleared.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        let mut input = std::mem::take(&mut self.input_rows);
        batch.take_rows(&mut input);
        self.guest.statistics.received += input.len() as u64;
        self.is_flushed &= input.is_empty();
        self.follow_tables();

        let mut output = ProcessorOutput::new(table, batch, dropped, self.guest.settings.limits.output);
        for chunk in input.chunks(MAX_ITEMS_PER_CALL) {
            if chunk.len() > 1 {
                match self.process_chunk(chunk, &mut output) {
                    Ok(()) => continue,
                    // Both have been logged already.
                    Err(GuestFault::Suspended | GuestFault::Memory { .. }) => {}
                    // Each row may succeed alone, and then nothing else would say that the instance has ended.
                    Err(fault) => {
                        let count = chunk.len();
                        self.guest.log(Level::Warn, format_args!("restarting, because on {count} messages {fault}"));
                    }
                }
            }
            // Row by row, a guest that loops on one row costs one more deadline. Halving the chunk would cost ten.
            for &row in chunk {
                self.process_alone(row, &mut output);
            }
        }
        self.input_rows = input;
    }

    /// Forgets series that the table has retired, and tells the guest about those that it has ids for.
    pub fn retire(&mut self, series: &[SeriesId]) {
        let current_generation = self.guest.generation();
        let mut guest_ids = Vec::new();
        for &table_id in series {
            if let Some(SeriesPlan::Numbers { guest_id, generation }) = self.plans.remove(table_id)
                && generation == current_generation
            {
                guest_ids.push(guest_id);
            }
            guest_ids.extend(self.samples_tier.retire(table_id, current_generation));
        }
        self.retire_guest_ids(&guest_ids);
    }

    /// Lets the guest see the tables' newest rows, and ends the plans that have read a row which has changed.
    #[inline]
    fn follow_tables(&mut self) {
        if let Some(changes) = self.guest.tables().refresh() {
            let guest_ids = self.plans.mark_outdated(&changes, self.guest.generation());
            self.retire_guest_ids(&guest_ids);
        }
    }

    /// Ends ids of input series in the current instance, and tells the guest.
    fn retire_guest_ids(&mut self, guest_ids: &[u32]) {
        let uses_samples_tier = self.uses_samples_tier();
        self.guest.retire(guest_ids, |guest, ids| {
            if uses_samples_tier {
                guest.call(|exports| &exports.samples, |samples, store| samples.call_retire(store, ids))
            } else {
                guest.call(|exports| &exports.numbers, |numbers, store| numbers.call_retire(store, ids))
            }
        });
    }

    fn uses_samples_tier(&self) -> bool {
        self.guest.module.has_samples_tier() && !self.whole_messages_only
    }

    /// Processes one row by itself, so that a fault can be blamed on that row, to which the configuration key
    /// `on_error` then applies.
    fn process_alone(&mut self, row: Row, output: &mut ProcessorOutput<'_>) {
        let was_fresh = self.guest.is_fresh();
        let result = match self.process_chunk(&[row], output) {
            Err(fault) if fault.may_be_a_leak(was_fresh) => self.process_chunk(&[row], output),
            result => result,
        };
        let Err(fault) = result else { return };

        // If the fault came while planning and would come again, the guest isn't asked about this series any more.
        if matches!(self.plans.get(row.series), SeriesPlan::Unknown) && fault.is_repeatable() {
            let index = self.plans.assign(row.series, self.guest.generation(), output.table);
            *self.plans.at_mut(index) = SeriesPlan::Failed;
            self.plans.record_reads(index, self.guest.tables().take_reads());
        }

        if fault == GuestFault::Suspended {
            // The suspension was logged when it began.
            output.fail_row_silently(&mut self.guest, row);
        } else {
            output.fail_row(&mut self.guest, row, &fault);
        }
    }

    /// Processes `chunk` and writes its results. After a fault, nothing has been written.
    fn process_chunk(&mut self, chunk: &[Row], output: &mut ProcessorOutput<'_>) -> Result<(), GuestFault> {
        // Usually every series has its plan, and then one pass over the chunk is enough.
        let has_all_plans = self.gather_guest_input(chunk, output)?;
        if !has_all_plans {
            self.plan_new_series(chunk, output.table)?;
            self.gather_guest_input(chunk, output)?;
        }

        if self.uses_samples_tier() {
            let results = self.samples_tier.send(&mut self.guest)?;
            self.guest.registry().prefetch(results.guest_ids(), output.table);
            merge_results(chunk, results, &mut self.plans, &mut self.guest, output);
        } else {
            let results = self.separate_tiers_input.send(&mut self.guest)?;
            self.guest.registry().prefetch(results.guest_ids(), output.table);
            merge_results(chunk, results, &mut self.plans, &mut self.guest, output);
        }
        self.guest.registry().remove_released();
        self.guest.mark_used();
        Ok(())
    }

    /// Collects the rows of `chunk` that go to the guest. Returns `false` if a series has no valid plan.
    fn gather_guest_input(&mut self, chunk: &[Row], output: &ProcessorOutput<'_>) -> Result<bool, GuestFault> {
        if self.uses_samples_tier() {
            self.samples_tier.gather(chunk, &self.plans, &mut self.guest, output)
        } else {
            Ok(self.separate_tiers_input.gather(chunk, &self.plans, self.guest.generation(), output))
        }
    }
}
