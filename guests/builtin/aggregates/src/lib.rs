//! Computes the router's configuration key `interval_aggregates`: new metrics, such as a mean, made once per interval
//! from other metrics.
//!
//! This crate is an ordinary guest (a WebAssembly module that the agent runs), whose configuration is that list.
//!
//! Each entry of the list is an `AggregateDefinition`. Selecting a series puts it into one
//! `AggregateGroup` of each aggregate whose condition it may meet. A group gathers its members'
//! samples, and gives one result per interval.

mod definition;
mod finest_level;
mod group;
mod grouping;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ccrt_expr::{Expr, ExprValue, SampleScope, SeriesScope};
use ccrt_guest::{Aggregator, Config, Guest, Interval, Label, Problem, Results, Sample, Series, log};

use crate::definition::AggregateDefinition;
use crate::group::{AggregateGroup, GroupMember};

/// The aggregator that computes all entries of `interval_aggregates`.
pub struct AggregatesGuest {
    aggregates: Vec<IntervalAggregate>,
}

/// One entry of `interval_aggregates`, with the groups that it currently has.
struct IntervalAggregate {
    definition: AggregateDefinition,
    /// The groups, each of which is shared with the [`GroupMembership`]s of its series.
    groups: BTreeMap<AggregateGroupKey, Rc<RefCell<AggregateGroup>>>,
    /// True once a failure has been logged. Later failures are only counted.
    has_logged_failure: bool,
}

/// The name and the tags that set a group's result apart from the aggregate's other results.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct AggregateGroupKey {
    name: String,
    /// The keys and values of the tags that `group_by` gives the result.
    tags: Vec<(String, String)>,
}

/// The state that is kept for an input series in one aggregate, so that each of its samples can be added to the right
/// group without a lookup.
pub struct GroupMembership {
    group: Rc<RefCell<AggregateGroup>>,
    member: GroupMember,
    /// The part of the aggregate's condition that depends on the sample, or `None` if every sample counts.
    sample_filter: Option<Expr>,
}

impl Guest for AggregatesGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        ccrt_settings::read(config, |list| {
            let mut aggregates = Vec::new();
            for entry in list.items()? {
                let definition = AggregateDefinition::read(&entry)?;
                aggregates.push(IntervalAggregate { definition, groups: BTreeMap::new(), has_logged_failure: false });
            }
            Ok(Self { aggregates })
        })
    }
}

impl Aggregator for AggregatesGuest {
    type State = Box<[GroupMembership]>;

    fn select(&mut self, series: &Series) -> Option<Self::State> {
        // As in the rules, a metric is a message that has the field `value`.
        if series.fields.first()?.key != "value" {
            return None;
        }
        let memberships: Self::State =
            self.aggregates.iter_mut().filter_map(|aggregate| aggregate.add_series(series)).collect();
        if memberships.is_empty() { None } else { Some(memberships) }
    }

    fn observe(&mut self, memberships: &mut Self::State, sample: Sample) {
        for GroupMembership { group, member, sample_filter } in memberships {
            if sample_filter.as_ref().is_none_or(|filter| filter.holds(&SampleScope(sample)) == Ok(true)) {
                group.borrow_mut().add_sample(member, sample.value);
            }
        }
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        for aggregate in &mut self.aggregates {
            aggregate.finish_interval(interval, results);
        }
    }
}

impl IntervalAggregate {
    /// Adds `series` to its group, which is created if necessary. Returns `None` if no sample of
    /// the series can meet the condition, or if the series fits no group.
    fn add_series(&mut self, series: &Series) -> Option<GroupMembership> {
        let sample_filter = match self.definition.condition.specialize(&SeriesScope(series)) {
            Expr::Const(ExprValue::Bool(true)) => None,
            Expr::Fail(_) => {
                log::count("failed_conditions", 1);
                return None;
            }
            remaining if remaining.never_holds() => return None,
            remaining => Some(remaining),
        };

        let key = AggregateGroupKey {
            name: self.definition.name.replace("{name}", &series.name),
            tags: self.definition.grouping.group_tags(series)?,
        };
        let group = self.groups.entry(key).or_insert_with_key(|key| {
            let tags = key.tags.iter().map(|(key, value)| Label::new(key, value)).collect();
            Rc::new(RefCell::new(AggregateGroup::new(&self.definition, &key.name, tags)))
        });
        let member = group.borrow_mut().add_series(&self.definition, series);
        Some(GroupMembership { group: group.clone(), member, sample_filter })
    }

    /// Adds each group's result to `results`. Every failure is counted, and the first is logged.
    fn finish_interval(&mut self, interval: Interval, results: &mut Results) {
        for group in self.groups.values() {
            if let Err(reason) = group.borrow_mut().finish_interval(&self.definition, interval, results) {
                log::count("failed_aggregates", 1);
                if !self.has_logged_failure {
                    self.has_logged_failure = true;
                    log::warn(&format!("{} has no result: {reason}", self.definition.name));
                }
            }
        }
        // Once the host has forgotten all series of a group, only this map refers to the group.
        self.groups.retain(|_, group| Rc::strong_count(group) > 1);
    }
}

ccrt_guest::export!(AggregatesGuest: Aggregator);
