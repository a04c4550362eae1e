//! Reads one object of the configuration key `downsample`.

use std::time::Duration;

use ccrt_expr::{EvalError, Expr, SeriesScope, read_series_selector};
use ccrt_guest::{Problem, Series, log};
use ccrt_settings::JsonSetting;

use crate::summary::SummaryFunction;

/// The choice of series to downsample, with the length of their windows and the function that sums each window up.
pub(crate) struct DownsampleRule {
    /// The condition on a series, or `None` if the rule applies to all.
    condition: Option<Expr>,
    /// The length of a window.
    pub(crate) every: Duration,
    /// The time after a window's end for which it still takes samples.
    pub(crate) grace: Duration,
    pub(crate) function: SummaryFunction,
}

impl DownsampleRule {
    pub(crate) fn read(setting: &JsonSetting<'_>) -> Result<Self, Problem> {
        let mut keys = setting.keys()?;
        let rule = Self {
            every: keys.required("every")?.positive_duration()?,
            function: keys.optional("function", SummaryFunction::read)?.unwrap_or(SummaryFunction::Average),
            grace: keys.optional("grace", JsonSetting::duration)?.unwrap_or_default(),
            condition: keys.optional("if", read_series_selector)?,
        };
        keys.warn_about_unknown();
        Ok(rule)
    }

    /// Returns true if the rule's condition holds for `series`. One that can't be evaluated is counted, and false.
    pub(crate) fn applies_to(&self, series: &Series) -> bool {
        let Some(condition) = &self.condition else { return true };
        match condition.holds(&SeriesScope(series)) {
            Ok(holds) => holds,
            Err(EvalError::Failed(_) | EvalError::Unknown) => {
                log::count("failed_conditions", 1);
                false
            }
        }
    }
}
