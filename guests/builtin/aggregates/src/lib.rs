//! The router's `interval_aggregates`, as an ordinary guest. Its configuration is that list.
//!
//! Selecting a series puts it into one group of each aggregate that wants it. A group gathers its
//! members' samples, and gives one result per interval.

mod definition;
mod group;
mod grouping;
mod scope;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ccrt_expr::{Expr, SampleScope, Value};
use ccrt_guest::{Aggregator, Config, Guest, Interval, Label, Problem, Results, Sample, Series, log};

use crate::definition::Definition;
use crate::group::{Group, Seat};
use crate::scope::SeriesScope;

/// The guest.
pub struct Aggregates(Vec<Aggregate>);

/// The name and the tags that set a group apart.
type GroupKey = (String, Vec<(String, String)>);

struct Aggregate {
    definition: Definition,
    groups: BTreeMap<GroupKey, Rc<RefCell<Group>>>,
    reported: bool,
}

/// A series' place in one aggregate.
pub struct Membership {
    group: Rc<RefCell<Group>>,
    seat: Seat,
    /// What is left of the condition, if it depends on the sample.
    filter: Option<Expr>,
}

impl Guest for Aggregates {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let aggregate = |definition| Aggregate { definition, groups: BTreeMap::new(), reported: false };
        let definitions: Vec<_> =
            ccrt_settings::read(config, |list| list.items()?.iter().map(Definition::read).collect())?;
        Ok(Self(definitions.into_iter().map(aggregate).collect()))
    }
}

impl Aggregator for Aggregates {
    type State = Box<[Membership]>;

    fn select(&mut self, series: &Series) -> Option<Self::State> {
        // As in the rules, a metric is what has the field `value`.
        series.fields.first().filter(|field| field.key == "value")?;
        Some(self.0.iter_mut().filter_map(|aggregate| aggregate.admit(series)).collect::<Box<_>>())
            .filter(|all| !all.is_empty())
    }

    fn observe(&mut self, memberships: &mut Self::State, sample: Sample) {
        for Membership { group, seat, filter } in memberships {
            if filter.as_ref().is_none_or(|filter| filter.holds(&SampleScope(sample)) == Ok(true)) {
                group.borrow_mut().add(seat, sample.value);
            }
        }
    }

    fn finish(&mut self, interval: Interval, results: &mut Results) {
        for Aggregate { definition, groups, reported } in &mut self.0 {
            for group in groups.values() {
                if let Err(reason) = group.borrow_mut().finish(definition, interval, results) {
                    log::count("failed_aggregates", 1);
                    if !std::mem::replace(reported, true) {
                        log::warn(&format!("{} has no result: {reason}", definition.name));
                    }
                }
            }
            groups.retain(|_, group| Rc::strong_count(group) > 1);
        }
    }
}

impl Aggregate {
    fn admit(&mut self, series: &Series) -> Option<Membership> {
        let filter = match self.definition.condition.specialize(&SeriesScope(series)) {
            Expr::Const(Value::Bool(true)) => None,
            never if never.never_holds() => {
                if matches!(never, Expr::Fail(_)) {
                    log::count("failed_conditions", 1);
                }
                return None;
            }
            question => Some(question),
        };
        let key = (self.definition.name.replace("{name}", &series.name), self.definition.grouping.tags_of(series)?);
        let tags = |tags: &[(String, String)]| tags.iter().map(|(key, value)| Label::new(key, value)).collect();
        let group = self
            .groups
            .entry(key)
            .or_insert_with_key(|key| Rc::new(Group::new(&self.definition, &key.0, tags(&key.1)).into()));
        let seat = group.borrow_mut().join(&self.definition, series);
        Some(Membership { group: group.clone(), seat, filter })
    }
}

ccrt_guest::export!(Aggregates: Aggregator);
