//! The actions that rules apply to a message when their conditions hold.
//!
//! A draft is the working copy of a message that the rules change. To plan a series, the rules run once on a draft
//! without values, which stands for all messages of that series.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use ccrt_expr::{MessageSection, PrefixedUnit, UnitPrefix};

use crate::draft::MessageDraft;
use crate::lookup::TableLookup;

/// The effect of a rule on a message.
#[derive(Clone)]
pub(crate) enum RuleAction {
    Drop,
    /// Drops the message if it has one of these names.
    DropNames(BTreeSet<String>),
    /// Drops the message if it is of one of these kinds, such as `event`.
    DropKinds(Vec<&'static str>),
    /// Gives the message this name.
    Rename(String),
    /// Renames the message if this map from old to new names has its name.
    RenameNames(BTreeMap<String, String>),
    /// Adds or replaces a tag, a meta entry or a text field.
    Set {
        entry: SectionKey,
        value: String,
    },
    Delete(SectionKey),
    /// Moves an entry to another section, with its value as text.
    Move {
        from: SectionKey,
        to: SectionKey,
    },
    /// Gives a metric's unit this prefix, and scales the value to match.
    ChangePrefix(UnitPrefix),
    /// Gives a metric's unit its normalized spelling.
    NormalizeUnit,
    /// Sets tags from a row of a table.
    LookUp(TableLookup),
}

/// The tag, meta entry or field that an action sets, deletes or moves, named by its section of the message and its key.
#[derive(Clone)]
pub(crate) struct SectionKey {
    pub(crate) section: MessageSection,
    pub(crate) key: String,
}

/// The result of applying an action, which tells the caller whether to go on with the next rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ActionOutcome {
    /// The message goes on, with or without changes.
    Kept,
    /// The message is dropped, and no further rule runs.
    Dropped,
    /// The action would turn a value that the draft lacks into text, so it can't be planned.
    NeedsMessage,
}

impl RuleAction {
    pub(crate) fn adds_field(&self) -> bool {
        match self {
            Self::Set { entry, .. } | Self::Move { to: entry, .. } => entry.section == MessageSection::Fields,
            _ => false,
        }
    }

    pub(crate) fn reads_table(&self) -> bool {
        matches!(self, Self::LookUp(_))
    }

    /// Returns false if the action plainly wouldn't change `draft`, so that its condition needn't
    /// be evaluated for each sample.
    pub(crate) fn may_affect(&self, draft: &MessageDraft<'_>) -> bool {
        match self {
            Self::Set { entry, value } => {
                entry.section == MessageSection::Fields || draft.label(entry.section, &entry.key) != Some(value)
            }
            Self::Delete(entry) | Self::Move { from: entry, .. } => draft.may_remove(entry.section, &entry.key),
            Self::ChangePrefix(_) => draft.unit().is_some(),
            _ => true,
        }
    }

    /// Applies the action to `draft`. An action that doesn't fit the draft does nothing.
    pub(crate) fn apply<'a>(&'a self, draft: &mut MessageDraft<'a>) -> ActionOutcome {
        match self {
            Self::Drop => return ActionOutcome::Dropped,
            Self::DropNames(names) if names.contains(&*draft.name) => return ActionOutcome::Dropped,
            Self::DropKinds(kinds) if kinds.contains(&draft.kind()) => return ActionOutcome::Dropped,
            Self::Rename(name) => draft.rename(name),
            Self::RenameNames(names) if let Some(name) = names.get(&*draft.name) => draft.rename(name),
            Self::Set { entry, value } => draft.set(entry.section, &entry.key, value.into()),
            Self::Delete(entry) if draft.may_remove(entry.section, &entry.key) => {
                draft.remove(entry.section, &entry.key)
            }
            Self::Move { from, to } if draft.may_remove(from.section, &from.key) => return move_entry(draft, from, to),
            Self::LookUp(lookup) => lookup.apply(draft),
            Self::ChangePrefix(prefix) => change_prefix(draft, *prefix),
            Self::NormalizeUnit if let Some((section, unit)) = draft.unit() => set_unit(draft, section, unit),
            _ => {}
        }
        ActionOutcome::Kept
    }
}

/// Moves an entry that the draft has. Text that can't be the value of a tag or of meta stays in place.
fn move_entry<'a>(draft: &mut MessageDraft<'a>, from: &SectionKey, to: &'a SectionKey) -> ActionOutcome {
    let Some(text) = draft.text_of(from.section, &from.key) else { return ActionOutcome::NeedsMessage };
    if to.section == MessageSection::Fields || ccrt_settings::label_fault(&text).is_none() {
        draft.remove(from.section, &from.key);
        draft.set(to.section, &to.key, text);
    }
    ActionOutcome::Kept
}

fn change_prefix(draft: &mut MessageDraft<'_>, prefix: UnitPrefix) {
    if let Some((section, unit)) = draft.unit()
        && let Some((new_unit, scale)) = unit.with_prefix(prefix)
    {
        draft.scale_value(scale);
        set_unit(draft, section, new_unit);
    }
}

fn set_unit(draft: &mut MessageDraft<'_>, section: MessageSection, unit: PrefixedUnit) {
    draft.set(section, "unit", Cow::Owned(unit.to_string()));
}
