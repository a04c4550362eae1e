//! One rule, and running a list of them.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use ccrt_expr::{Expr, Prefix, Section, Stop, Unit};
use ccrt_guest::log;

use crate::draft::Draft;

pub(crate) struct Rule {
    pub(crate) condition: Option<Condition>,
    pub(crate) action: Action,
    /// For the legacy keys' second pass over the tags.
    pub(crate) only_if_renamed: bool,
}

#[derive(Clone)]
pub(crate) struct Condition {
    pub(crate) expr: Expr,
    source: String,
    reported: Cell<bool>,
}

#[derive(Clone)]
pub(crate) enum Action {
    Drop,
    DropNames(BTreeSet<String>),
    DropKinds(Vec<&'static str>),
    Rename(String),
    RenameNames(BTreeMap<String, String>),
    Set(Section, String, String),
    Delete(Section, String),
    Move { from: (Section, String), to: (Section, String) },
    ChangePrefix(Prefix),
    NormalizeUnit,
}

/// How far a draft got.
pub(crate) enum Progress {
    Done,
    Dropped,
    /// The condition of the rule at this index comes down to this question about the sample.
    Asks(usize, Expr),
    /// A value that the draft lacks would become text.
    NeedsMessage,
}

impl Rule {
    pub(crate) fn new(condition: Option<Condition>, action: Action) -> Self {
        Self { condition, action, only_if_renamed: false }
    }
}

impl Condition {
    pub(crate) fn new(expr: Expr, source: &str) -> Self {
        Self { expr, source: source.to_owned(), reported: Cell::new(false) }
    }

    /// A condition that can't be evaluated is false. That is counted, and logged once.
    #[cold]
    pub(crate) fn report_failure(&self, reason: &str, name: &str) {
        log::count("failed_conditions", 1);
        if !self.reported.replace(true) {
            log::warn(&format!("the condition \"{:.200}\" counts as false for {name}: {reason}", self.source));
        }
    }
}

/// Runs `rules` on `draft` for as long as the draft has what they need.
pub(crate) fn run<'a>(rules: &'a [Rule], draft: &mut Draft<'a>) -> Progress {
    for (index, rule) in rules.iter().enumerate() {
        if rule.only_if_renamed && !draft.renamed {
            continue;
        }
        if let Some(condition) = &rule.condition {
            match condition.expr.holds(draft) {
                Ok(true) => {}
                Ok(false) => continue,
                Err(Stop::Failed(reason)) => {
                    condition.report_failure(reason, &draft.name);
                    continue;
                }
                Err(Stop::Unknown) => match condition.expr.residue(draft) {
                    question if question.never_holds() || !rule.action.may_affect(draft) => continue,
                    Expr::Const(_) => {}
                    question => return Progress::Asks(index, question),
                },
            }
        }
        match rule.action.apply(draft) {
            Progress::Done => {}
            stopped => return stopped,
        }
    }
    Progress::Done
}

impl Action {
    pub(crate) fn adds_field(&self) -> bool {
        matches!(self, Self::Set(Section::Fields, ..) | Self::Move { to: (Section::Fields, _), .. })
    }

    /// False if it is plain that nothing would change, so that nobody need look at the sample.
    fn may_affect(&self, draft: &Draft<'_>) -> bool {
        match self {
            Self::Set(Section::Fields, ..) => true,
            Self::Set(section, key, value) => draft.label(*section, key) != Some(value),
            Self::Delete(section, key) | Self::Move { from: (section, key), .. } => draft.may_remove(*section, key),
            Self::ChangePrefix(_) => draft.unit().is_some(),
            _ => true,
        }
    }

    pub(crate) fn apply<'a>(&'a self, draft: &mut Draft<'a>) -> Progress {
        match self {
            Self::Drop => return Progress::Dropped,
            Self::DropNames(names) if names.contains(&*draft.name) => return Progress::Dropped,
            Self::DropKinds(kinds) if kinds.contains(&draft.kind()) => return Progress::Dropped,
            Self::Rename(name) => draft.rename(name),
            Self::RenameNames(names) if let Some(name) = names.get(&*draft.name) => draft.rename(name),
            Self::Set(section, key, value) => draft.set(*section, key, value.into()),
            Self::Delete(section, key) if draft.may_remove(*section, key) => draft.remove(*section, key),
            Self::Move { from: (section, key), to } if draft.may_remove(*section, key) => {
                let Some(text) = draft.text_of(*section, key) else { return Progress::NeedsMessage };
                if to.0 == Section::Fields || ccrt_settings::label_fault(&text).is_none() {
                    draft.remove(*section, key);
                    draft.set(to.0, &to.1, text);
                }
            }
            Self::ChangePrefix(prefix) => {
                if let Some((section, unit)) = draft.unit()
                    && let Some((changed, scale)) = unit.with_prefix(*prefix)
                {
                    draft.scale_value(scale);
                    set_unit(draft, section, changed);
                }
            }
            Self::NormalizeUnit if let Some((section, unit)) = draft.unit() => set_unit(draft, section, unit),
            _ => {}
        }
        Progress::Done
    }
}

fn set_unit(draft: &mut Draft<'_>, section: Section, unit: Unit) {
    draft.set(section, "unit", Cow::Owned(unit.to_string()));
}
