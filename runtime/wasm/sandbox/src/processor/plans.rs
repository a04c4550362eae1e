//! Asks a processor once for each series what should become of its messages, and validates the answer.
//!
//! The validated answer is the series' *plan*. A *guest* is a running WebAssembly module, and an *instance* is one run
//! of it, which a fault such as a trap ends. A *generation* is the number that identifies an instance. A *tier* is an
//! interface through which a guest gets messages: `numbers` as rows of id, time and value, and `messages` whole, with
//! all their text.

use ccrt_message::{Row, Series, SeriesId, SeriesTable};

use super::GuestProcessor;
use super::output::log_failure;
use super::rewrite::SeriesRewrite;
use crate::bindings::plan::Decision;
use crate::bindings::types::Candidate;
use crate::convert::series_to_wit;
use crate::fault::GuestFault;

/// A processor's decision for all messages of one series, which the host remembers so that it needn't ask about each
/// message. Every plan but `Numbers` survives a restart of the guest.
#[derive(Default)]
pub(super) enum SeriesPlan {
    /// The guest hasn't been asked yet, or had a fault when it was asked.
    #[default]
    Unknown,
    /// The series is on the list of those to ask about. This mark lasts only while that list is being made.
    Listed,
    /// The messages pass unchanged.
    Keep,
    /// The messages are dropped.
    Drop,
    /// The host changes the series or scales the value by itself.
    Rewrite(SeriesRewrite),
    /// The samples go to the tier `numbers`, under an id that only the instance of `generation` knows.
    Numbers { guest_id: u32, generation: u32 },
    /// The whole messages go to the tier `messages`.
    Messages,
    /// The guest has given no valid plan, so the configuration key `on_error` applies to every message.
    Failed,
}

impl SeriesPlan {
    /// Returns the series' id in the instance of `current_generation`, or `None` if that instance has no id for it.
    pub(super) fn guest_id_in(&self, current_generation: u32) -> Option<u32> {
        match *self {
            Self::Numbers { guest_id, generation } if generation == current_generation => Some(guest_id),
            _ => None,
        }
    }

    /// Returns `true` if the instance of `current_generation` has to be asked about the series.
    fn needs_decision(&self, current_generation: u32) -> bool {
        match *self {
            Self::Unknown => true,
            Self::Numbers { generation, .. } => generation != current_generation,
            _ => false,
        }
    }
}

impl GuestProcessor {
    /// Gets a plan for each series in `chunk` that has none for the current instance.
    pub(super) fn plan_new_series(&mut self, chunk: &[Row], table: &SeriesTable) -> Result<(), GuestFault> {
        let table_ids = self.list_unplanned_series(chunk);
        self.guest.ensure_instance()?;
        let registry = self.guest.registry();
        let guest_ids: Vec<u32> =
            table_ids.iter().map(|&table_id| registry.add_input(table.handle(table_id))).collect();
        let decisions = self.decide(&table_ids, &guest_ids, table)?;

        for ((table_id, guest_id), decision) in table_ids.into_iter().zip(guest_ids).zip(decisions) {
            let series = table.get(table_id);
            let plan = match self.plan_from_decision(decision, guest_id, series) {
                Ok(plan) => plan,
                Err(reason) => {
                    log_failure(&mut self.guest, "all messages", series, &format_args!("its plan failed: {reason}"));
                    SeriesPlan::Failed
                }
            };
            // Only the tier `numbers` refers to a series by its id again.
            if !matches!(plan, SeriesPlan::Numbers { .. }) {
                self.guest.registry().remove(guest_id);
            }
            *self.plans.entry(table_id) = plan;
        }
        Ok(())
    }

    /// Returns each series in `chunk` that needs a decision, once, and leaves its plan `Unknown`.
    fn list_unplanned_series(&mut self, chunk: &[Row]) -> Vec<SeriesId> {
        let generation = self.guest.generation();
        let mut unplanned = Vec::new();
        for row in chunk {
            let plan = self.plans.entry(row.series);
            if plan.needs_decision(generation) {
                *plan = SeriesPlan::Listed;
                unplanned.push(row.series);
            }
        }
        for &table_id in &unplanned {
            *self.plans.entry(table_id) = SeriesPlan::Unknown;
        }
        unplanned
    }

    /// Returns one decision for each series. `table_ids` and `guest_ids` name the same series, in the same order.
    fn decide(
        &mut self,
        table_ids: &[SeriesId],
        guest_ids: &[u32],
        table: &SeriesTable,
    ) -> Result<Vec<Decision>, GuestFault> {
        if self.whole_messages_only || !self.guest.module.has_plan_tier() {
            return Ok(table_ids.iter().map(|&table_id| self.default_decision(table.get(table_id))).collect());
        }

        let mut candidates = Vec::with_capacity(table_ids.len());
        for (&table_id, &guest_id) in table_ids.iter().zip(guest_ids) {
            candidates.push(Candidate { id: guest_id, series: series_to_wit(table.get(table_id)) });
        }
        let decisions = self.guest.call(|exports| &exports.plan, |plan, store| plan.call_decide(store, &candidates))?;
        if decisions.len() != candidates.len() {
            return Err(self.guest.fail(GuestFault::Contract("it must return one decision per candidate")));
        }
        Ok(decisions)
    }

    /// Returns the decision when the guest isn't asked: the fastest of its tiers that can take the series, if any can.
    fn default_decision(&self, series: &Series) -> Decision {
        let module = &self.guest.module;
        if series.number_type().is_some() && module.has_numbers_tier() && !self.whole_messages_only {
            Decision::Numbers
        } else if module.has_messages_tier() {
            Decision::Messages
        } else {
            Decision::Keep
        }
    }

    /// Validates the guest's decision about `series`. The error is the reason why the series has no plan.
    fn plan_from_decision(&mut self, decision: Decision, guest_id: u32, series: &Series) -> Result<SeriesPlan, String> {
        match decision {
            Decision::Keep => Ok(SeriesPlan::Keep),
            Decision::Drop => Ok(SeriesPlan::Drop),
            Decision::Rewrite(rewrite) => {
                let importer = &mut self.guest.registry().importer;
                Ok(SeriesPlan::Rewrite(SeriesRewrite::new(series, &rewrite, importer)?))
            }
            Decision::Numbers if !self.guest.module.has_numbers_tier() => {
                Err("it asks for numbers, but doesn't export that tier".into())
            }
            Decision::Numbers if series.number_type().is_none() => {
                Err("it asks for numbers, but the series isn't numeric".into())
            }
            Decision::Numbers => Ok(SeriesPlan::Numbers { guest_id, generation: self.guest.generation() }),
            Decision::Messages if !self.guest.module.has_messages_tier() => {
                Err("it asks for messages, but doesn't export that tier".into())
            }
            Decision::Messages => Ok(SeriesPlan::Messages),
            Decision::Failed(reason) => Err(reason),
        }
    }
}
