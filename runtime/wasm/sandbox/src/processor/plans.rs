//! Gets a plan for each new series.

use ccrt_message::{Row, Series, SeriesId, SeriesTable};

use super::rewrite::Rewrite;
use super::{GuestProcessor, report};
use crate::bindings::plan::Decision;
use crate::bindings::types::Candidate;
use crate::convert::series_to_wit;
use crate::fault::Fault;

/// What becomes of a series. Only `Numbers` ends with the instance that said so.
#[derive(Default)]
pub(super) enum Plan {
    #[default]
    Unknown,
    /// It is among the candidates of the call in progress.
    Asked,
    Keep,
    Drop,
    Rewrite(Rewrite),
    Numbers {
        id: u32,
        generation: u32,
    },
    Messages,
    Failed,
}

impl Plan {
    /// The series' id in the instance of that generation, if it has one.
    pub(super) fn id_in(&self, current: u32) -> Option<u32> {
        match *self {
            Self::Numbers { id, generation } if generation == current => Some(id),
            _ => None,
        }
    }
}

impl GuestProcessor {
    /// Plans the series in `run` that have no plan.
    pub(super) fn plan(&mut self, run: &[Row], table: &SeriesTable) -> Result<(), Fault> {
        let mut unknown = Vec::new();
        for row in run {
            let plan = self.plans.entry(row.series);
            if matches!(plan, Plan::Unknown | Plan::Numbers { .. }) && plan.id_in(self.guest.generation()).is_none() {
                *plan = Plan::Asked;
                unknown.push(row.series);
            }
        }
        for &series in unknown.iter() {
            *self.plans.entry(series) = Plan::Unknown;
        }
        self.guest.ready()?;
        let ids: Vec<u32> =
            unknown.iter().map(|&series| self.guest.registry().add_input(table.handle(series))).collect();
        let decisions = self.decide(&unknown, &ids, table)?;
        for ((series, id), decision) in unknown.into_iter().zip(ids).zip(decisions) {
            let plan = self.accept(decision, id, table.get(series)).unwrap_or_else(|reason| {
                report(&mut self.guest, "all messages", table.get(series), &format_args!("its plan failed: {reason}"));
                Plan::Failed
            });
            if !matches!(plan, Plan::Numbers { .. }) {
                self.guest.registry().remove(id);
            }
            *self.plans.entry(series) = plan;
        }
        Ok(())
    }

    fn decide(&mut self, unknown: &[SeriesId], ids: &[u32], table: &SeriesTable) -> Result<Vec<Decision>, Fault> {
        let module = &*self.guest.module.0;
        if self.whole_messages_only || module.plan.is_none() {
            let by_default = |&series: &SeriesId| match table.get(series).number_type() {
                Some(_) if module.numbers.is_some() && !self.whole_messages_only => Decision::Numbers,
                _ if module.messages.is_some() => Decision::Messages,
                _ => Decision::Keep,
            };
            return Ok(unknown.iter().map(by_default).collect());
        }
        let candidate = |(&series, &id)| Candidate { id, series: series_to_wit(table.get(series)) };
        let candidates: Vec<_> = unknown.iter().zip(ids).map(candidate).collect();
        let decisions = self.guest.call(|exports| &exports.plan, |plan, store| plan.call_decide(store, &candidates))?;
        if decisions.len() == ids.len() {
            Ok(decisions)
        } else {
            Err(self.guest.fail(Fault::Contract("it must return one decision per candidate")))
        }
    }

    fn accept(&mut self, decision: Decision, id: u32, series: &Series) -> Result<Plan, String> {
        let module = &*self.guest.module.0;
        match decision {
            Decision::Keep => Ok(Plan::Keep),
            Decision::Drop => Ok(Plan::Drop),
            Decision::Rewrite(rewrite) => {
                Rewrite::new(series, &rewrite, &mut self.guest.registry().importer).map(Plan::Rewrite)
            }
            Decision::Numbers if module.numbers.is_none() => {
                Err("it asks for numbers, but doesn't export that tier".into())
            }
            Decision::Numbers if series.number_type().is_none() => {
                Err("it asks for numbers, but the series isn't numeric".into())
            }
            Decision::Numbers => Ok(Plan::Numbers { id, generation: self.guest.generation() }),
            Decision::Messages if module.messages.is_none() => {
                Err("it asks for messages, but doesn't export that tier".into())
            }
            Decision::Messages => Ok(Plan::Messages),
            Decision::Failed(reason) => Err(reason),
        }
    }
}
