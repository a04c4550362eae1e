//! Reads one object of the configuration key `downsample`.

use std::time::Duration;

use ccrt_expr::{EvalError, Expr, ExprInput, MessageSection, SeriesScope};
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
            condition: keys.optional("if", read_condition)?,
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

/// Reads a condition, which must decide for a whole series.
fn read_condition(setting: &JsonSetting<'_>) -> Result<Expr, Problem> {
    let condition = ccrt_expr::read_series_condition(setting)?;
    let mut reads_sample = false;
    condition.visit_inputs(&mut |input| {
        use MessageSection::Fields;
        reads_sample |= matches!(input, ExprInput::Time | ExprInput::Entry(Fields, _) | ExprInput::All(Fields));
    });
    if reads_sample {
        return Err(setting.problem("this condition chooses whole series, so it can't read a value or the time"));
    }
    Ok(condition)
}
