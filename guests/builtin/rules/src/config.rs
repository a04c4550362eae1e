//! Reads this module's configuration into one list of rules, in the order of their stages.
//!
//! A stage is one kind of rule, such as renaming, with its own key under the configuration key `process_messages`. The
//! legacy rules come from the router's older keys. The format is that of cc-lib, ClusterCockpit's Go library.

use ccrt_expr::{ExprEnvironment, MessageSection};
use ccrt_guest::Problem;
use ccrt_settings::{JsonSetting, SettingKeys};

use crate::action::{RuleAction, SectionKey};
use crate::legacy::LegacyRules;
use crate::rule::MessageRule;
use crate::stage::{RuleStage, STAGES, StagedRule};

/// Reads the whole configuration. `process_messages` is one object, or a list of objects
/// whose rules run one object after the other.
pub(crate) fn read_rules(root: &JsonSetting<'_>) -> Result<Vec<MessageRule>, Problem> {
    let mut keys = root.keys()?;
    let mut legacy = LegacyRules::read(&mut keys)?;
    let objects = keys.optional("process_messages", JsonSetting::one_or_many)?.unwrap_or_default();
    keys.warn_about_unknown();

    let mut rules = Vec::new();
    for object in &objects {
        read_object(object, &mut legacy, &mut rules)?;
    }
    // The legacy rules of stages that no object runs come last.
    for (stage, ..) in STAGES {
        legacy.move_stage_to(stage, &mut rules);
    }
    Ok(rules)
}

/// Appends the rules of one `process_messages` object to `rules`. The legacy rules of each stage
/// follow the object's own.
fn read_object(
    object: &JsonSetting<'_>,
    legacy: &mut LegacyRules,
    rules: &mut Vec<MessageRule>,
) -> Result<(), Problem> {
    let mut keys = object.keys()?;
    let environment = read_environment(&mut keys)?;
    let order = read_stage_order(&mut keys)?;

    let mut staged_rules = Vec::new();
    for (stage, key, _) in STAGES {
        let mut stage_rules = read_shorthand(stage, &mut keys)?;
        if let Some(setting) = keys.get(key) {
            stage_rules.extend(stage.read_rules(&setting, &environment)?);
            if !stage_rules.is_empty() && !order.contains(&stage) {
                setting.warn(setting.key_problem("these rules never run, because stage_order leaves them out"));
            }
        }
        staged_rules.extend(stage_rules.into_iter().map(|rule| StagedRule { stage, rule }));
    }
    // The host passes these keys to other guests.
    keys.ignore("modules");
    keys.ignore("downsample");
    keys.warn_about_unknown();

    // The rules are cloned, because the order may name a stage more than once.
    for stage in order {
        for staged in &staged_rules {
            if staged.stage == stage {
                rules.push(staged.rule.clone());
            }
        }
        legacy.move_stage_to(stage, rules);
    }
    Ok(())
}

/// Returns the environment for an object's conditions, with the constants of the configuration key `add_base_env`.
fn read_environment(keys: &mut SettingKeys<'_>) -> Result<ExprEnvironment, Problem> {
    let mut environment = ExprEnvironment::new(ccrt_guest::node::hwthreads);
    for (name, value) in keys.entries("add_base_env")? {
        if !environment.define(name, value.json().into()) {
            return Err(value.key_problem("this name is a part of the message already"));
        }
    }
    Ok(environment)
}

/// Reads the configuration key `stage_order`, which may name a stage by its key or by its name in cc-lib. An empty or
/// absent list means the default order.
fn read_stage_order(keys: &mut SettingKeys<'_>) -> Result<Vec<RuleStage>, Problem> {
    let names = keys.items("stage_order")?;
    if names.is_empty() {
        return Ok(STAGES.map(|(stage, ..)| stage).into());
    }
    let choices: Vec<_> =
        STAGES.iter().flat_map(|&(stage, key, cc_lib_name)| [(key, stage), (cc_lib_name, stage)]).collect();
    names.iter().map(|name| name.choose("stage", &choices)).collect()
}

/// Reads the configuration key `add_tags` or `add_meta` if it belongs to `stage`. Both have the form `{"source": "x"}`,
/// without conditions.
fn read_shorthand(stage: RuleStage, keys: &mut SettingKeys<'_>) -> Result<Vec<MessageRule>, Problem> {
    let (section, key) = match stage {
        RuleStage::Add(MessageSection::Tags) => (MessageSection::Tags, "add_tags"),
        RuleStage::Add(MessageSection::Meta) => (MessageSection::Meta, "add_meta"),
        _ => return Ok(Vec::new()),
    };

    let mut rules = Vec::new();
    for label in keys.optional(key, JsonSetting::labels)?.unwrap_or_default() {
        let action = RuleAction::Set { entry: SectionKey { section, key: label.key }, value: label.value };
        rules.push(MessageRule::unconditional(action));
    }
    Ok(rules)
}
