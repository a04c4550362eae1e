//! Reads `process_messages`: its stages, and their order.

use ccrt_expr::Section::{self, Fields, Meta, Tags};
use ccrt_expr::{Environment, Prefix};
use ccrt_guest::Problem;
use ccrt_settings::{Keys, Setting};

use crate::draft::is_protected;
use crate::legacy::Legacy;
use crate::rule::{Action, Condition, Rule};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    DropByName,
    DropByType,
    DropIf,
    Add(Section),
    Delete(Section),
    Move(Section, Section),
    Rename,
    RenameIf,
    ChangePrefix,
    NormalizeUnit,
}

/// In the default order: each stage's key, and its name in cc-lib.
const STAGES: [(Stage, &str, &str); 19] = [
    (Stage::DropByName, "drop_messages", "drop_by_name"),
    (Stage::DropByType, "drop_by_message_type", "drop_by_type"),
    (Stage::DropIf, "drop_messages_if", "drop_if"),
    (Stage::Add(Tags), "add_tags_if", "add_tag"),
    (Stage::Delete(Tags), "delete_tags_if", "delete_tag"),
    (Stage::Move(Tags, Meta), "move_tag_to_meta_if", "move_tag_to_meta"),
    (Stage::Move(Tags, Fields), "move_tag_to_field_if", "move_tag_to_fields"),
    (Stage::Add(Meta), "add_meta_if", "add_meta"),
    (Stage::Delete(Meta), "delete_meta_if", "delete_meta"),
    (Stage::Move(Meta, Tags), "move_meta_to_tag_if", "move_meta_to_tags"),
    (Stage::Move(Meta, Fields), "move_meta_to_field_if", "move_meta_to_fields"),
    (Stage::Add(Fields), "add_field_if", "add_field"),
    (Stage::Delete(Fields), "delete_field_if", "delete_field"),
    (Stage::Move(Fields, Tags), "move_field_to_tag_if", "move_field_to_tags"),
    (Stage::Move(Fields, Meta), "move_field_to_meta_if", "move_field_to_meta"),
    (Stage::Rename, "rename_messages", "rename"),
    (Stage::RenameIf, "rename_messages_if", "rename_if"),
    (Stage::ChangePrefix, "change_unit_prefix", "change_unit_prefix"),
    (Stage::NormalizeUnit, "normalize_units", "normalize_unit"),
];

/// Reads the guest's whole configuration.
pub(crate) fn read(root: &Setting<'_>) -> Result<Vec<Rule>, Problem> {
    let mut keys = root.keys()?;
    let mut legacy = Legacy::read(&mut keys)?;
    let objects = match keys.get("process_messages") {
        Some(list) if list.json().is_array() => list.items()?,
        single => single.into_iter().collect(),
    };
    keys.finish();

    let mut rules = Vec::new();
    for object in &objects {
        read_object(object, &mut legacy, &mut rules)?;
    }
    for stage in STAGES.iter() {
        legacy.join(stage.0, &mut rules);
    }
    Ok(rules)
}

fn read_object(object: &Setting<'_>, legacy: &mut Legacy, rules: &mut Vec<Rule>) -> Result<(), Problem> {
    let mut keys = object.keys()?;
    let mut environment = Environment::new(ccrt_guest::node::hwthreads);
    for (name, value) in keys.optional("add_base_env", Setting::entries)?.unwrap_or_default() {
        if !environment.define(name, value.json().into()) {
            return Err(value.key_problem("this name is a part of the message already"));
        }
    }
    let order = keys.items("stage_order")?;
    let names: Vec<_> = STAGES.iter().flat_map(|&(stage, key, name)| [(key, stage), (name, stage)]).collect();
    let mut order = order.iter().map(|name| name.choose("stage", &names)).collect::<Result<Vec<_>, _>>()?;
    if order.is_empty() {
        order.extend(STAGES.map(|stage| stage.0));
    }

    let mut by_stage = Vec::new();
    for (stage, key, _) in STAGES {
        let mut listed = read_shorthand(stage, &mut keys)?;
        if let Some(setting) = keys.get(key) {
            listed.extend(read_stage(stage, &setting, &environment)?);
            if !listed.is_empty() && !order.contains(&stage) {
                setting.warn(setting.key_problem("these rules never run, because stage_order leaves them out"));
            }
        }
        by_stage.extend(listed.into_iter().map(|rule| (stage, rule)));
    }
    // The host runs these, and takes them out; they are named here for the hint on a misspelling.
    keys.get("modules");
    keys.finish();
    for stage in order {
        let listed = by_stage.iter().filter(|listed| listed.0 == stage);
        rules.extend(listed.map(|(_, rule)| Rule::new(rule.condition.clone(), rule.action.clone())));
        legacy.join(stage, rules);
    }
    Ok(())
}

/// `"add_meta": {"source": "x"}` and the like, which have no condition.
fn read_shorthand(stage: Stage, keys: &mut Keys<'_>) -> Result<Vec<Rule>, Problem> {
    let (section, key) = match stage {
        Stage::Add(Tags) => (Tags, "add_tags"),
        Stage::Add(Meta) => (Meta, "add_meta"),
        _ => return Ok(Vec::new()),
    };
    let labels = keys.optional(key, Setting::labels)?.unwrap_or_default();
    Ok(labels.into_iter().map(|(key, value)| Rule::new(None, Action::Set(section, key, value))).collect())
}

pub(crate) fn read_stage(stage: Stage, setting: &Setting<'_>, environment: &Environment) -> Result<Vec<Rule>, Problem> {
    let always = |action| Ok(vec![Rule::new(None, action)]);
    let keyed_by_condition = |action: fn(&Setting<'_>) -> Result<Option<Action>, Problem>| {
        let mut rules = Vec::new();
        for (source, value) in setting.entries()? {
            let condition = compile(source, value.key_problem(""), environment)?;
            rules.extend(action(&value)?.map(|action| Rule::new(Some(condition), action)));
        }
        Ok(rules)
    };
    match stage {
        Stage::DropByName => {
            always(Action::DropNames(setting.items()?.iter().map(Setting::scalar).collect::<Result<_, _>>()?))
        }
        Stage::DropByType => {
            let kinds = ["metric", "event", "log", "control"].map(|kind| (kind, kind));
            always(Action::DropKinds(
                setting.items()?.iter().map(|kind| kind.choose("message type", &kinds)).collect::<Result<_, _>>()?,
            ))
        }
        Stage::DropIf => setting
            .items()?
            .iter()
            .map(|item| Ok(Rule::new(Some(condition(item, environment)?), Action::Drop)))
            .collect(),
        Stage::Rename => {
            let pair = |(old, new): (&str, Setting<'_>)| Ok((old.to_owned(), new.name()?));
            always(Action::RenameNames(setting.entries()?.into_iter().map(pair).collect::<Result<_, _>>()?))
        }
        Stage::RenameIf => keyed_by_condition(|name| Ok(Some(Action::Rename(name.name()?)))),
        Stage::ChangePrefix => keyed_by_condition(prefix_action),
        Stage::NormalizeUnit if setting.flag()? => always(Action::NormalizeUnit),
        Stage::NormalizeUnit => Ok(Vec::new()),
        _ => setting.items()?.iter().map(|item| read_entry_rule(stage, item, environment)).collect(),
    }
}

/// A rule of the form `{"if": ..., "key": ..., "value": ...}`.
fn read_entry_rule(stage: Stage, item: &Setting<'_>, environment: &Environment) -> Result<Rule, Problem> {
    let mut keys = item.keys()?;
    let condition = condition(&keys.required("if")?, environment)?;
    let key_setting = keys.required("key")?;
    let key = key_setting.label()?;
    if matches!(stage, Stage::Delete(Fields) | Stage::Move(Fields, _)) && is_protected(&key) {
        item.warn(key_setting.problem("this rule has no effect, because a message always keeps that field"));
    }
    let action = match stage {
        Stage::Add(Fields) => Action::Set(Fields, key, keys.required("value")?.scalar()?),
        Stage::Add(section) => Action::Set(section, key, keys.required("value")?.label()?),
        Stage::Move(from, to) => Action::Move { from: (from, key), to: (to, keys.required("value")?.label()?) },
        Stage::Delete(section) => {
            keys.get("value");
            Action::Delete(section, key)
        }
        _ => return Err(item.problem("this stage has no such rules")),
    };
    keys.finish();
    Ok(Rule::new(Some(condition), action))
}

/// As in cc-lib, an unknown prefix is no reason to refuse the rules.
pub(crate) fn prefix_action(setting: &Setting<'_>) -> Result<Option<Action>, Problem> {
    let prefix = Prefix::parse(setting.text()?);
    if prefix.is_none() {
        setting.warn(
            setting.problem("this rule has no effect; expected a prefix such as \"\", \"m\", \"K\", \"G\" or \"Gi\""),
        );
    }
    Ok(prefix.map(Action::ChangePrefix))
}

fn condition(setting: &Setting<'_>, environment: &Environment) -> Result<Condition, Problem> {
    let source = if setting.json().is_boolean() { setting.scalar()? } else { setting.text()?.to_owned() };
    let condition = compile(&source, setting.problem(""), environment)?;
    ccrt_expr::warn_about_free_names(&condition.expr, setting);
    Ok(condition)
}

fn compile(source: &str, place: Problem, environment: &Environment) -> Result<Condition, Problem> {
    environment.compile_condition(source).map(|expr| Condition::new(expr, source)).map_err(|error| error.within(place))
}
