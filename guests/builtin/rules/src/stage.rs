//! The stages of `process_messages`, and the form that the rules of each stage have.
//!
//! The format is that of cc-lib, ClusterCockpit's Go library.

use std::collections::BTreeMap;

use ccrt_expr::MessageSection::{self, Fields, Meta, Tags};
use ccrt_expr::{ExprEnvironment, UnitPrefix};
use ccrt_guest::Problem;
use ccrt_settings::JsonSetting;

use crate::action::{RuleAction, SectionKey};
use crate::draft::is_kind_field;
use crate::lookup::TableLookup;
use crate::rule::{MessageRule, RuleCondition};

/// A kind of rule, such as dropping or renaming, which decides how a rule is read and when it runs. Each stage has one
/// key under the configuration key `process_messages`, and its rules run together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RuleStage {
    DropByName,
    DropByType,
    Lookup,
    JobTags,
    DropIf,
    Add(MessageSection),
    Delete(MessageSection),
    Move { from: MessageSection, to: MessageSection },
    Rename,
    RenameIf,
    ChangePrefix,
    NormalizeUnit,
}

/// A rule together with its stage, which decides the rule's place in the final list of rules.
pub(crate) struct StagedRule {
    pub(crate) stage: RuleStage,
    pub(crate) rule: MessageRule,
}

/// The stages in their default order, each with its key and with its name in cc-lib's `stage_order`.
pub(crate) const STAGES: [(RuleStage, &str, &str); 21] = [
    (RuleStage::DropByName, "drop_messages", "drop_by_name"),
    (RuleStage::DropByType, "drop_by_message_type", "drop_by_type"),
    (RuleStage::Lookup, "lookup", "lookup"),
    (RuleStage::JobTags, "job_tags", "job_tags"),
    (RuleStage::DropIf, "drop_messages_if", "drop_if"),
    (RuleStage::Add(Tags), "add_tags_if", "add_tag"),
    (RuleStage::Delete(Tags), "delete_tags_if", "delete_tag"),
    (RuleStage::Move { from: Tags, to: Meta }, "move_tag_to_meta_if", "move_tag_to_meta"),
    (RuleStage::Move { from: Tags, to: Fields }, "move_tag_to_field_if", "move_tag_to_fields"),
    (RuleStage::Add(Meta), "add_meta_if", "add_meta"),
    (RuleStage::Delete(Meta), "delete_meta_if", "delete_meta"),
    (RuleStage::Move { from: Meta, to: Tags }, "move_meta_to_tag_if", "move_meta_to_tags"),
    (RuleStage::Move { from: Meta, to: Fields }, "move_meta_to_field_if", "move_meta_to_fields"),
    (RuleStage::Add(Fields), "add_field_if", "add_field"),
    (RuleStage::Delete(Fields), "delete_field_if", "delete_field"),
    (RuleStage::Move { from: Fields, to: Tags }, "move_field_to_tag_if", "move_field_to_tags"),
    (RuleStage::Move { from: Fields, to: Meta }, "move_field_to_meta_if", "move_field_to_meta"),
    (RuleStage::Rename, "rename_messages", "rename"),
    (RuleStage::RenameIf, "rename_messages_if", "rename_if"),
    (RuleStage::ChangePrefix, "change_unit_prefix", "change_unit_prefix"),
    (RuleStage::NormalizeUnit, "normalize_units", "normalize_unit"),
];

impl RuleStage {
    /// Reads the rules of this stage from `setting`, the value under the stage's key.
    pub(crate) fn read_rules(
        self,
        setting: &JsonSetting<'_>,
        environment: &ExprEnvironment,
    ) -> Result<Vec<MessageRule>, Problem> {
        match self {
            Self::DropByName => {
                let names = setting.scalar_texts()?.into_iter().collect();
                Ok(vec![MessageRule::unconditional(RuleAction::DropNames(names))])
            }
            Self::DropByType => Ok(vec![MessageRule::unconditional(RuleAction::DropKinds(read_kinds(setting)?))]),
            Self::Lookup => setting.one_or_many()?.iter().map(|item| read_lookup_rule(item, environment)).collect(),
            Self::JobTags => {
                let lookup = TableLookup::read_job_tags(setting)?;
                Ok(lookup.into_iter().map(|lookup| MessageRule::unconditional(RuleAction::LookUp(lookup))).collect())
            }
            Self::DropIf => {
                let mut rules = Vec::new();
                for item in setting.items()? {
                    rules.push(MessageRule::conditional(read_condition(&item, environment)?, RuleAction::Drop));
                }
                Ok(rules)
            }
            Self::Rename => Ok(vec![MessageRule::unconditional(RuleAction::RenameNames(read_new_names(setting)?))]),
            Self::RenameIf => read_keyed_by_condition(setting, environment, read_rename_action),
            Self::ChangePrefix => read_keyed_by_condition(setting, environment, read_prefix_action),
            Self::NormalizeUnit if setting.flag()? => Ok(vec![MessageRule::unconditional(RuleAction::NormalizeUnit)]),
            Self::NormalizeUnit => Ok(Vec::new()),
            Self::Add(_) | Self::Delete(_) | Self::Move { .. } => {
                setting.items()?.iter().map(|item| self.read_entry_rule(item, environment)).collect()
            }
        }
    }

    /// Reads a rule of the form `{"if": ..., "key": ..., "value": ...}`, which adds, deletes or
    /// moves an entry. For a move, `value` is the entry's new key.
    fn read_entry_rule(self, item: &JsonSetting<'_>, environment: &ExprEnvironment) -> Result<MessageRule, Problem> {
        let mut keys = item.keys()?;
        let condition = read_condition(&keys.required("if")?, environment)?;

        let key_setting = keys.required("key")?;
        let key = key_setting.label()?;
        let removes_field = matches!(self, Self::Delete(Fields) | Self::Move { from: Fields, .. });
        if removes_field && is_kind_field(&key) {
            item.warn(key_setting.problem("this rule has no effect, because a message always keeps that field"));
        }

        let action = match self {
            Self::Add(section) => {
                let value = keys.required("value")?;
                // A field can hold any text, but a tag or a meta entry can't.
                let value = if section == Fields { value.scalar_text()? } else { value.label()? };
                RuleAction::Set { entry: SectionKey { section, key }, value }
            }
            Self::Move { from, to } => RuleAction::Move {
                from: SectionKey { section: from, key },
                to: SectionKey { section: to, key: keys.required("value")?.label()? },
            },
            Self::Delete(section) => {
                keys.ignore("value");
                RuleAction::Delete(SectionKey { section, key })
            }
            _ => return Err(item.problem("this stage has no such rules")),
        };
        keys.warn_about_unknown();
        Ok(MessageRule::conditional(condition, action))
    }
}

/// Reads a rule of the form `{"table": ..., "by": ..., "tags": ...}`, which may have the condition `if`.
fn read_lookup_rule(item: &JsonSetting<'_>, environment: &ExprEnvironment) -> Result<MessageRule, Problem> {
    let mut keys = item.keys()?;
    let action = RuleAction::LookUp(TableLookup::read(&mut keys)?);
    let condition = keys.optional("if", |setting| read_condition(setting, environment))?;
    keys.warn_about_unknown();
    Ok(MessageRule { condition, ..MessageRule::unconditional(action) })
}

/// Reads a list of kinds of message.
fn read_kinds(setting: &JsonSetting<'_>) -> Result<Vec<&'static str>, Problem> {
    let choices = ["metric", "event", "log", "control"].map(|kind| (kind, kind));
    setting.items()?.iter().map(|item| item.choose("message type", &choices)).collect()
}

/// Reads an object that maps old names of messages to new ones.
fn read_new_names(setting: &JsonSetting<'_>) -> Result<BTreeMap<String, String>, Problem> {
    let mut new_names = BTreeMap::new();
    for (old_name, new_name) in setting.entries()? {
        new_names.insert(old_name.to_owned(), new_name.message_name()?);
    }
    Ok(new_names)
}

/// Reads an object whose keys are conditions. `read_action` reads each value, and returns `None`
/// for a rule that is to be left out.
fn read_keyed_by_condition(
    setting: &JsonSetting<'_>,
    environment: &ExprEnvironment,
    read_action: fn(&JsonSetting<'_>) -> Result<Option<RuleAction>, Problem>,
) -> Result<Vec<MessageRule>, Problem> {
    let mut rules = Vec::new();
    for (source, value) in setting.entries()? {
        let condition = compile_condition(source, value.key_problem(""), environment)?;
        if let Some(action) = read_action(&value)? {
            rules.push(MessageRule::conditional(condition, action));
        }
    }
    Ok(rules)
}

fn read_rename_action(setting: &JsonSetting<'_>) -> Result<Option<RuleAction>, Problem> {
    Ok(Some(RuleAction::Rename(setting.message_name()?)))
}

/// Reads a unit's new prefix. An unknown prefix gives a warning and `None`, since cc-lib doesn't
/// refuse the rules for it either.
pub(crate) fn read_prefix_action(setting: &JsonSetting<'_>) -> Result<Option<RuleAction>, Problem> {
    let Some(prefix) = UnitPrefix::parse(setting.text()?) else {
        let message = "this rule has no effect; expected a prefix such as \"\", \"m\", \"K\", \"G\" or \"Gi\"";
        setting.warn(setting.problem(message));
        return Ok(None);
    };
    Ok(Some(RuleAction::ChangePrefix(prefix)))
}

/// Reads a condition, which is a string or a JSON boolean.
fn read_condition(setting: &JsonSetting<'_>, environment: &ExprEnvironment) -> Result<RuleCondition, Problem> {
    let source = if setting.json().is_boolean() { setting.scalar_text()? } else { setting.text()?.to_owned() };
    let condition = compile_condition(&source, setting.problem(""), environment)?;
    ccrt_expr::warn_about_free_names(&condition.expr, setting);
    Ok(condition)
}

/// Compiles a condition. An error points at `location`, the key or the value that holds `source`.
fn compile_condition(source: &str, location: Problem, environment: &ExprEnvironment) -> Result<RuleCondition, Problem> {
    match environment.compile_condition(source) {
        Ok(expr) => Ok(RuleCondition::new(expr, source)),
        Err(error) => Err(error.into_problem(location)),
    }
}
