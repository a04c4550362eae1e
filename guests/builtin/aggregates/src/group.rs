//! Gathers the samples that make one result of an aggregate, and computes that result.
//!
//! An aggregate is a metric that is computed from other metrics once per interval. This code runs in WebAssembly, and
//! must declare a result's series to the host (the agent) before it emits a value. A level is a kind of hardware,
//! such as core or socket.

use std::collections::{BTreeMap, VecDeque};

use ccrt_expr::{EvalError, Expr, ExprInput, ExprScope, ExprValue, PrefixedUnit};
use ccrt_guest::{Declared, Interval, Label, Number, Results, Scale, Series, ValueType};

use crate::definition::{AggregateDefinition, COPY_FROM_INPUT, PerSeriesMode};
use crate::finest_level::{MetricLevels, SeriesLevel};

/// The series that share one result of an aggregate, with their recent samples.
pub(crate) struct AggregateGroup {
    /// The name, tags, meta and type of the result.
    result_series: Series,
    /// The host's handle for `result_series`, or `None` if the series has yet to be declared.
    declared: Option<Declared>,
    per_series: PerSeriesMode,
    /// The names of the input metrics. If the function doesn't read metrics by name, the first
    /// name stands for all.
    metric_names: Vec<String>,
    /// The first known unit among the inputs. Inputs with another prefix are converted to this unit.
    unit: Option<PrefixedUnit>,
    /// The levels at which each input comes, if the aggregate groups by topology.
    levels: BTreeMap<HostMetricKey, MetricLevels>,
    /// True if an input or a result has ever been a float. All samples and numeric results are
    /// floats from then on, because a database refuses a series whose type changes.
    uses_floats: bool,
    /// The number of the current interval. It is never 0, which marks a member without a sample.
    interval_number: u32,
    /// The samples of the current interval.
    current_samples: Vec<GroupSample>,
    /// The samples of each earlier interval that the function still sees, oldest first.
    earlier_samples: VecDeque<Vec<GroupSample>>,
}

/// The key under which a group records levels: a metric's name and the node that it comes from.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HostMetricKey {
    metric: String,
    /// The tag `hostname`, or empty text if the series has none.
    hostname: String,
}

/// One sample that a group has gathered for its function.
struct GroupSample {
    /// The index of the sample's metric in the group's `metric_names`.
    metric_index: u32,
    value: Number,
}

/// The state that a group needs for one of its input series, to convert, merge or skip that series' samples.
pub(crate) struct GroupMember {
    /// The index of the series' metric in the group's `metric_names`.
    metric_index: u32,
    /// The number of the last interval in which the series had a sample, or 0 if it has had none.
    last_interval: u32,
    /// The index of the series' sample among the group's samples of `last_interval`.
    sample_index: u32,
    /// The number of samples that have been merged into the one at `sample_index`.
    sample_count: u32,
    /// The factor that converts to the group's unit, or `None` if the values stay as they are.
    scale: Option<Scale>,
    /// The series' level, or `None` if it has none or the aggregate doesn't group by topology.
    level: Option<SeriesLevel>,
}

impl AggregateGroup {
    /// Creates an empty group, whose result has `name`, the definition's labels and `group_tags`.
    pub(crate) fn new(definition: &AggregateDefinition, name: &str, group_tags: Vec<Label>) -> Self {
        let mut result_series = Series::metric(name, ValueType::Float);
        result_series.tags = fixed_labels(&definition.tags);
        result_series.tags.extend(group_tags);
        result_series.meta = fixed_labels(&definition.meta);
        Self {
            result_series,
            declared: None,
            per_series: definition.per_series,
            metric_names: Vec::new(),
            unit: None,
            levels: BTreeMap::new(),
            uses_floats: definition.per_series == PerSeriesMode::Mean,
            interval_number: 1,
            current_samples: Vec::new(),
            earlier_samples: VecDeque::new(),
        }
    }

    /// Makes `series` an input of the group.
    pub(crate) fn add_series(&mut self, definition: &AggregateDefinition, series: &Series) -> GroupMember {
        let gained_tags = copy_labels(&definition.tags, &series.tags, &mut self.result_series.tags);
        let gained_meta = copy_labels(&definition.meta, &series.meta, &mut self.result_series.meta);
        if gained_tags || gained_meta {
            self.declared = None;
        }

        let scale = self.unit_conversion(series);
        if scale.is_some() || series.number_type() == Some(ValueType::Float) {
            self.uses_floats = true;
        }

        GroupMember {
            level: self.record_level(definition, series),
            metric_index: self.metric_index(definition, &series.name) as u32,
            last_interval: 0,
            sample_index: 0,
            sample_count: 0,
            scale,
        }
    }

    /// Returns the factor that converts the values of `series` to the group's unit, if the two units differ in their
    /// prefix alone. A group without a unit adopts the unit of the series.
    fn unit_conversion(&mut self, series: &Series) -> Option<Scale> {
        let unit = PrefixedUnit::parse(series.meta("unit").or(series.tag("unit"))?)?;
        let group_unit = *self.unit.get_or_insert(unit);
        unit.conversion_to(group_unit)
    }

    /// Records the level of `series`, if it has one and the aggregate groups by topology.
    fn record_level(&mut self, definition: &AggregateDefinition, series: &Series) -> Option<SeriesLevel> {
        let level = definition.grouping.level_of(series)?;
        let key = HostMetricKey {
            metric: series.name.clone(),
            hostname: series.tag("hostname").unwrap_or_default().to_owned(),
        };
        let levels = self.levels.entry(key).or_insert_with(|| MetricLevels::new(level));
        Some(levels.add_series(level))
    }

    /// Returns the index for the metric `name` in `metric_names`, and adds the name if necessary.
    fn metric_index(&mut self, definition: &AggregateDefinition, name: &str) -> usize {
        if !definition.reads_metrics_by_name && !self.metric_names.is_empty() {
            return 0;
        }
        if let Some(index) = self.metric_names.iter().position(|known| known == name) {
            return index;
        }
        self.metric_names.push(name.to_owned());
        self.metric_names.len() - 1
    }

    /// Adds a sample of `member` to the current interval, or merges it with the member's previous one.
    pub(crate) fn add_sample(&mut self, member: &mut GroupMember, mut value: Number) {
        if member.level.as_ref().is_some_and(SeriesLevel::is_superseded) {
            return;
        }
        if let Some(scale) = member.scale {
            value = scale.apply(Number::Float(value.to_f64()));
        }

        if self.per_series == PerSeriesMode::All || member.last_interval != self.interval_number {
            member.last_interval = self.interval_number;
            member.sample_index = self.current_samples.len() as u32;
            member.sample_count = 1;
            self.current_samples.push(GroupSample { metric_index: member.metric_index, value });
            return;
        }

        member.sample_count += 1;
        let merged = &mut self.current_samples[member.sample_index as usize];
        if self.per_series == PerSeriesMode::Mean {
            let mean = merged.value.to_f64();
            merged.value = Number::Float(mean + (value.to_f64() - mean) / f64::from(member.sample_count));
        } else {
            merged.value = value;
        }
    }

    /// Adds the group's result to `results`, and starts the next interval even after an error. A
    /// group without a sample in this interval has no result.
    pub(crate) fn finish_interval(
        &mut self,
        definition: &AggregateDefinition,
        interval: Interval,
        results: &mut Results,
    ) -> Result<(), String> {
        let outcome = if self.current_samples.is_empty() {
            Ok(())
        } else {
            self.evaluate(&definition.function, interval).and_then(|value| self.emit(value, results))
        };
        self.start_next_interval(definition.intervals);
        outcome
    }

    /// Starts an interval without samples. The function sees `visible_intervals`, including the new one.
    fn start_next_interval(&mut self, visible_intervals: usize) {
        self.interval_number = self.interval_number.wrapping_add(1).max(1);

        if visible_intervals > 1 {
            // The vector of the interval that the function no longer sees is reused.
            let is_full = self.earlier_samples.len() + 1 >= visible_intervals;
            let reused = if is_full { self.earlier_samples.pop_front().unwrap_or_default() } else { Vec::new() };
            let finished = std::mem::replace(&mut self.current_samples, reused);
            self.earlier_samples.push_back(finished);
        }
        self.current_samples.clear();

        self.levels.retain(|_, levels| levels.prune());
    }

    /// Evaluates `function` on the group's samples. The error is a reason for the log.
    fn evaluate(&self, function: &Expr, interval: Interval) -> Result<Number, String> {
        let scope = GroupScope { group: self, interval };
        match function.evaluate(&scope) {
            Ok(value) => value
                .to_field_value()
                .ok_or_else(|| format!("{:.60} isn't a finite number of 64 bits", value.to_string())),
            Err(error) => Err(scope.explain_failure(function, error)),
        }
    }

    /// Adds `value` to `results`, and first declares the result's series if it is new or has changed.
    fn emit(&mut self, value: Number, results: &mut Results) -> Result<(), String> {
        if matches!(value, Number::Float(_)) {
            self.uses_floats = true;
        }
        let is_boolean = matches!(value, Number::Boolean(_));
        let value_type = if self.uses_floats && !is_boolean { ValueType::Float } else { value.value_type() };

        let field = &mut self.result_series.fields[0];
        if field.value_type != value_type {
            field.value_type = value_type;
            self.declared = None;
        }
        if self.declared.is_none() {
            self.declared = Some(Declared::new(&self.result_series)?);
        }
        if let Some(declared) = &self.declared {
            results.sample(declared, value);
        }
        Ok(())
    }

    /// Lists the visible samples of the metric with this index, or of all metrics for `None`.
    /// Returns nil instead of an empty list.
    fn sample_list(&self, metric_index: Option<usize>) -> ExprValue<'_> {
        let samples = self.earlier_samples.iter().chain([&self.current_samples]).flatten();
        let values: Vec<_> = samples
            .filter(|sample| metric_index.is_none_or(|index| sample.metric_index as usize == index))
            .map(|sample| if self.uses_floats { ExprValue::Float(sample.value.to_f64()) } else { sample.value.into() })
            .collect();
        if values.is_empty() { ExprValue::Nil } else { ExprValue::List(values.into()) }
    }
}

/// Returns the configured labels whose values aren't to be copied from the inputs.
fn fixed_labels(configured: &[Label]) -> Vec<Label> {
    configured.iter().filter(|label| label.value != COPY_FROM_INPUT).cloned().collect()
}

/// Copies each label that `configured` marks for copying from `input` to `result`, unless `result`
/// has that key already. Returns whether `result` has gained a label.
fn copy_labels(configured: &[Label], input: &[Label], result: &mut Vec<Label>) -> bool {
    let old_length = result.len();
    for wanted in configured {
        if wanted.value == COPY_FROM_INPUT
            && result.iter().all(|label| label.key != wanted.key)
            && let Some(found) = input.iter().find(|label| label.key == wanted.key)
        {
            result.push(found.clone());
        }
    }
    result.len() > old_length
}

/// An adapter that lets an aggregate's function read one group's samples, under names such as `values`.
struct GroupScope<'a> {
    group: &'a AggregateGroup,
    interval: Interval,
}

impl GroupScope<'_> {
    /// Returns the reason why `function` failed with `error`. If the function names metrics that
    /// have no sample, the last of those is given as the reason.
    fn explain_failure(&self, function: &Expr, error: EvalError) -> String {
        let mut reason = match error {
            EvalError::Failed(reason) => reason.to_owned(),
            EvalError::Unknown => "it can't be evaluated".to_owned(),
        };
        function.visit_inputs(&mut |input| {
            if let ExprInput::Free(name) = input
                && self.get(input) == Ok(ExprValue::Nil)
            {
                reason = format!("there is no sample of {name}");
            }
        });
        reason
    }
}

impl ExprScope for GroupScope<'_> {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        let ExprInput::Free(name) = input else { return Err(EvalError::Unknown) };
        let group = self.group;
        Ok(match name.as_str() {
            "values" => group.sample_list(None),
            "metrics" => {
                let names = group.metric_names.iter().enumerate();
                ExprValue::map(names.map(|(index, name)| (name.as_str(), group.sample_list(Some(index)))))
            }
            "starttime" => ExprValue::seconds(self.interval.start),
            "endtime" => ExprValue::seconds(self.interval.end),
            _ => match group.metric_names.iter().position(|known| known == name) {
                Some(index) => group.sample_list(Some(index)),
                None => ExprValue::Nil,
            },
        })
    }
}
