//! Asks a processor what should become of the messages of new series, and validates the answers.
//!
//! A validated answer is a *plan*. A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a
//! fault such as a trap ends. A *group* is the series that share one plan. A *tier* is an interface through which a
//! guest gets messages.

use ccrt_message::{Row, Series, SeriesHandle, SeriesId, SeriesTable};

use super::GuestProcessor;
use super::output::log_failure;
use super::plans::{PlanIndex, SeriesPlan};
use super::rewrite::SeriesRewrite;
use crate::bindings::plan::Decision;
use crate::bindings::types::Candidate;
use crate::convert::series_to_wit;
use crate::fault::GuestFault;

/// A plan that the guest is about to be asked for.
struct PlanRequest {
    index: PlanIndex,
    /// The series that needs the plan, or the first of its group to do so.
    first_user: SeriesId,
    /// The series that the guest is shown. For a group, it has only the declared labels.
    shown: Series,
    /// The id of `shown` in the instance.
    guest_id: u32,
}

impl GuestProcessor {
    /// Gets a plan for each series in `chunk` that has none for the current instance.
    pub(super) fn plan_new_series(&mut self, chunk: &[Row], table: &SeriesTable) -> Result<(), GuestFault> {
        let unknown_plans = self.list_unknown_plans(chunk, table);
        if unknown_plans.is_empty() {
            return Ok(());
        }
        self.guest.ensure_instance()?;
        // A guest that may read tables is asked for one plan at a time, which shows the rows that each depends on.
        let plans_per_call = if self.guest.tables().can_read() { 1 } else { unknown_plans.len() };
        for plans in unknown_plans.chunks(plans_per_call) {
            self.ask_for_plans(plans, table)?;
        }
        Ok(())
    }

    /// Gets these plans in one call. Each comes with the first series that needs it.
    fn ask_for_plans(&mut self, plans: &[(PlanIndex, SeriesId)], table: &SeriesTable) -> Result<(), GuestFault> {
        let requests: Vec<_> = plans.iter().map(|&(index, series)| self.request_for(index, series, table)).collect();
        self.guest.tables().record_reads();
        let decisions = self.decide(&requests)?;

        for (request, decision) in requests.into_iter().zip(decisions) {
            let plan = match self.plan_from_decision(decision, &request) {
                Ok(plan) => plan,
                Err(reason) => {
                    let reason = format_args!("its plan failed: {reason}");
                    log_failure(&mut self.guest, "all messages", &table.get(request.first_user), &reason);
                    SeriesPlan::Failed
                }
            };
            // Only the decision `numbers` refers to a series by this id again.
            if !matches!(plan, SeriesPlan::Numbers { .. }) {
                self.guest.registry().remove(request.guest_id);
            }
            *self.plans.at_mut(request.index) = plan;
            self.plans.record_reads(request.index, self.guest.tables().take_reads());
        }
        Ok(())
    }

    /// Assigns a plan to each series in `chunk`. Returns those plans that are `Unknown`, each once, with its first user.
    fn list_unknown_plans(&mut self, chunk: &[Row], table: &SeriesTable) -> Vec<(PlanIndex, SeriesId)> {
        let generation = self.guest.generation();
        let mut unknown_plans = Vec::new();
        for row in chunk {
            let index = self.plans.assign(row.series, generation, table);
            let plan = self.plans.at_mut(index);
            if matches!(plan, SeriesPlan::Unknown) {
                *plan = SeriesPlan::Listed;
                unknown_plans.push((index, row.series));
            }
        }
        for &(index, _) in &unknown_plans {
            *self.plans.at_mut(index) = SeriesPlan::Unknown;
        }
        unknown_plans
    }

    /// Gives the instance an id for the series or the group that needs the plan at `index`.
    fn request_for(&mut self, index: PlanIndex, first_user: SeriesId, table: &SeriesTable) -> PlanRequest {
        if let Some(group) = self.plans.group_at(index) {
            let guest_id = self.guest.registry().add_input_group(SeriesHandle::new(group.clone()));
            return PlanRequest { index, first_user, shown: group.clone(), guest_id };
        }
        let handle = table.handle(first_user);
        let shown = handle.series().into_owned();
        PlanRequest { index, first_user, shown, guest_id: self.guest.registry().add_input(handle) }
    }

    /// Returns one decision for each request.
    fn decide(&mut self, requests: &[PlanRequest]) -> Result<Vec<Decision>, GuestFault> {
        if self.whole_messages_only || !self.guest.module.has_plan_tier() {
            return Ok(requests.iter().map(|request| self.default_decision(&request.shown)).collect());
        }

        let mut candidates = Vec::with_capacity(requests.len());
        for request in requests {
            candidates.push(Candidate { id: request.guest_id, series: series_to_wit(&request.shown) });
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
        } else if module.has_messages_tier() || self.uses_samples_tier() {
            Decision::Messages
        } else {
            Decision::Keep
        }
    }

    /// Validates the guest's decision. The error is the reason why the request gets no plan.
    fn plan_from_decision(&mut self, decision: Decision, request: &PlanRequest) -> Result<SeriesPlan, String> {
        let module = &self.guest.module;
        let dependencies = self.plans.dependencies();
        match decision {
            Decision::Keep => Ok(SeriesPlan::Keep),
            Decision::Drop => Ok(SeriesPlan::Drop),
            Decision::Rewrite(rewrite) => {
                let is_shared = dependencies.is_some();
                let importer = &mut self.guest.registry().importer;
                Ok(SeriesPlan::Rewrite(Box::new(SeriesRewrite::new(&request.shown, is_shared, &rewrite, importer)?)))
            }
            Decision::Numbers if !module.has_numbers_tier() && !module.has_samples_tier() => {
                Err("it asks for numbers, but doesn't export that tier".into())
            }
            Decision::Numbers if request.shown.number_type().is_none() => {
                Err("it asks for numbers, but the series isn't numeric".into())
            }
            Decision::Numbers if dependencies.is_some_and(|declared| !declared.stateless) => {
                Err("it asks for numbers, and a shared plan would mix the samples of several series; \
                     declare no labels, or declare the guest stateless if it remembers nothing of earlier samples"
                    .into())
            }
            Decision::Numbers => {
                Ok(SeriesPlan::Numbers { guest_id: request.guest_id, generation: self.guest.generation() })
            }
            Decision::Messages if !module.has_messages_tier() && !module.has_samples_tier() => {
                Err("it asks for messages, but doesn't export that tier".into())
            }
            Decision::Messages => Ok(SeriesPlan::Messages),
            Decision::Failed(reason) => Err(reason),
        }
    }
}
