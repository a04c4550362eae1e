//! One entry of `interval_aggregates`.

use ccrt_expr::{Environment, Expr, Input};
use ccrt_guest::{Problem, node};
use ccrt_settings::Setting;

use crate::grouping::Grouping;

/// As the value of a tag or of meta: take it from the inputs.
pub(crate) const COPY: &str = "<copy>";

const MAX_INTERVALS: f64 = 10_000.0;

/// What counts of a series that has several samples in one interval.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PerSeries {
    All,
    Last,
    Mean,
}

pub(crate) struct Definition {
    pub(crate) name: String,
    pub(crate) condition: Expr,
    pub(crate) function: Expr,
    /// Whether the function names metrics, rather than only `values`.
    pub(crate) by_name: bool,
    pub(crate) tags: Vec<(String, String)>,
    pub(crate) meta: Vec<(String, String)>,
    pub(crate) grouping: Grouping,
    pub(crate) per_series: PerSeries,
    /// How many intervals the function sees.
    pub(crate) intervals: usize,
}

impl Definition {
    pub(crate) fn read(entry: &Setting<'_>) -> Result<Self, Problem> {
        let mut keys = entry.keys()?;
        let mut environment = Environment::new(node::hwthreads);
        environment.free_names = true;
        let source = keys.required("if")?;
        let condition =
            environment.compile_condition(source.text()?).map_err(|error| error.within(source.problem("")))?;
        ccrt_expr::warn_about_free_names(&condition, &source);

        environment.message = false;
        environment.define("hostname", node::hostname().into());
        let source = keys.required("function")?;
        let function = environment.compile(source.text()?).map_err(|error| error.within(source.problem("")))?;
        let mut by_name = false;
        function.for_each_input(&mut |input| {
            by_name |=
                !matches!(input, Input::Free(name) if ["values", "starttime", "endtime"].contains(&name.as_str()));
        });

        let choices = [("all", PerSeries::All), ("last", PerSeries::Last), ("mean", PerSeries::Mean)];
        let count = |setting: &Setting<'_>| match setting.number()? {
            count if (1.0..=MAX_INTERVALS).contains(&count) && count.fract() == 0.0 => Ok(count as usize),
            _ => Err(setting.expected("a whole number from 1 to 10000")),
        };
        let definition = Self {
            name: keys.required("name")?.name()?,
            tags: keys.optional("tags", Setting::labels)?.unwrap_or_default(),
            meta: keys.optional("meta", Setting::labels)?.unwrap_or_default(),
            grouping: keys.optional("group_by", Grouping::read)?.unwrap_or_default(),
            per_series: keys
                .optional("per_series", |setting| setting.choose("choice", &choices))?
                .unwrap_or(PerSeries::All),
            intervals: keys.optional("intervals", count)?.unwrap_or(1),
            condition,
            function,
            by_name,
        };
        // The host has seen to this one.
        keys.get("include_received");
        keys.finish();
        Ok(definition)
    }
}
