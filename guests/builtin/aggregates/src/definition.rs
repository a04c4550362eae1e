//! Reads one entry of the configuration key `interval_aggregates`.
//!
//! Each entry defines an aggregate: a new metric that is computed once per interval from the samples of other
//! metrics. The aggregate sorts its input series into groups, and each group gives one result.

use ccrt_expr::{Expr, ExprEnvironment, ExprInput};
use ccrt_guest::{Label, Problem, node};
use ccrt_settings::JsonSetting;

use crate::grouping::SeriesGrouping;

/// The value of a tag or a meta entry that tells the aggregate to copy the value from its inputs.
pub(crate) const COPY_FROM_INPUT: &str = "<copy>";

/// The highest value of the configuration key `intervals`.
const MAX_INTERVALS: f64 = 10_000.0;

/// The choice of the values that an aggregate's function gets from a series with several samples in one interval. It is
/// read from the configuration key `per_series`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PerSeriesMode {
    /// Every sample counts.
    All,
    /// Only the last sample counts.
    Last,
    /// The mean of the samples counts as one sample.
    Mean,
}

/// The checked configuration of one aggregate, with its expressions compiled.
pub(crate) struct AggregateDefinition {
    /// The result's name, in which `{name}` stands for the name of the input metric.
    pub(crate) name: String,
    /// The condition that selects the input samples, from the configuration key `if`.
    pub(crate) condition: Expr,
    /// The expression that computes a group's result.
    pub(crate) function: Expr,
    /// True if the function reads metrics by name, rather than all samples together as `values`.
    pub(crate) reads_metrics_by_name: bool,
    /// The result's tags, whose values may be [`COPY_FROM_INPUT`].
    pub(crate) tags: Vec<Label>,
    /// The result's meta, whose values may be [`COPY_FROM_INPUT`].
    pub(crate) meta: Vec<Label>,
    pub(crate) grouping: SeriesGrouping,
    pub(crate) per_series: PerSeriesMode,
    /// The number of intervals whose samples the function sees, including the current one.
    pub(crate) intervals: usize,
}

impl AggregateDefinition {
    pub(crate) fn read(entry: &JsonSetting<'_>) -> Result<Self, Problem> {
        let mut keys = entry.keys()?;
        let condition = ccrt_expr::read_series_condition(&keys.required("if")?)?;

        // The function sees a group's samples instead of one message.
        let mut environment = ExprEnvironment::new(node::hwthreads);
        environment.allows_free_names = true;
        environment.has_message = false;
        environment.define("hostname", node::hostname().into());
        let source = keys.required("function")?;
        let function = environment.compile(source.text()?).map_err(|error| error.into_problem(source.problem("")))?;

        let definition = Self {
            name: keys.required("name")?.message_name()?,
            tags: keys.optional("tags", JsonSetting::labels)?.unwrap_or_default(),
            meta: keys.optional("meta", JsonSetting::labels)?.unwrap_or_default(),
            grouping: keys.optional("group_by", SeriesGrouping::read)?.unwrap_or_default(),
            per_series: keys.optional("per_series", read_per_series)?.unwrap_or(PerSeriesMode::All),
            intervals: keys.optional("intervals", read_interval_count)?.unwrap_or(1),
            reads_metrics_by_name: reads_metrics_by_name(&function),
            condition,
            function,
        };
        // The host acts on these keys.
        for key in ["include_received", "window", "grace"] {
            keys.ignore(key);
        }
        keys.warn_about_unknown();
        Ok(definition)
    }
}

/// Returns whether `function` reads anything besides `values`, `starttime` and `endtime`.
fn reads_metrics_by_name(function: &Expr) -> bool {
    let mut found = false;
    function.visit_inputs(&mut |input| match input {
        ExprInput::Free(name) if ["values", "starttime", "endtime"].contains(&name.as_str()) => {}
        _ => found = true,
    });
    found
}

fn read_per_series(setting: &JsonSetting<'_>) -> Result<PerSeriesMode, Problem> {
    let choices = [("all", PerSeriesMode::All), ("last", PerSeriesMode::Last), ("mean", PerSeriesMode::Mean)];
    setting.choose("choice", &choices)
}

fn read_interval_count(setting: &JsonSetting<'_>) -> Result<usize, Problem> {
    let count = setting.number()?;
    if !(1.0..=MAX_INTERVALS).contains(&count) || count.fract() != 0.0 {
        return Err(setting.expected("a whole number from 1 to 10000"));
    }
    Ok(count as usize)
}
