//! Reads the older keys of cc-metric-collector's router, whose rules join the stages of
//! `process_messages`.
//!
//! cc-metric-collector is ClusterCockpit's node agent, whose configuration ccrt reads. A stage is one kind of rule,
//! such as renaming.

use ccrt_expr::MessageSection::Tags;
use ccrt_expr::{Expr, ExprEnvironment};
use ccrt_guest::Problem;
use ccrt_settings::SettingKeys;

use crate::rule::{MessageRule, RuleCondition};
use crate::stage::{RuleStage, StagedRule, read_prefix_action};

/// The legacy keys whose values have the same form as those of a stage, each with that stage.
const LEGACY_KEYS: [(&str, RuleStage); 7] = [
    ("drop_metrics", RuleStage::DropByName),
    ("drop_metrics_if", RuleStage::DropIf),
    ("add_tags", RuleStage::Add(Tags)),
    ("delete_tags", RuleStage::Delete(Tags)),
    ("del_tags", RuleStage::Delete(Tags)),
    ("rename_metrics", RuleStage::Rename),
    ("normalize_units", RuleStage::NormalizeUnit),
];

/// The rules from the router's older (legacy) configuration keys, such as `drop_metrics`. They are held here while the
/// configuration is read, until their stage's turn comes in the final list of rules.
pub(crate) struct LegacyRules(Vec<StagedRule>);

impl LegacyRules {
    /// Reads the legacy keys from the top of the configuration.
    pub(crate) fn read(keys: &mut SettingKeys<'_>) -> Result<Self, Problem> {
        let mut environment = ExprEnvironment::new(ccrt_guest::node::hwthreads);
        environment.allows_free_names = true;

        let mut rules = Vec::new();
        for (key, stage) in LEGACY_KEYS {
            if let Some(setting) = keys.get(key) {
                let stage_rules = stage.read_rules(&setting, &environment)?;
                rules.extend(stage_rules.into_iter().map(|rule| StagedRule { stage, rule }));
            }
        }
        rules.extend(repeat_tag_rules_after_renaming(&rules));

        // Unlike the stage of the same name, this key maps metric names, not conditions, to prefixes.
        for (name, prefix) in keys.entries("change_unit_prefix")? {
            if let Some(action) = read_prefix_action(&prefix)? {
                let rule = MessageRule::conditional(RuleCondition::new(Expr::name_is(name), name), action);
                rules.push(StagedRule { stage: RuleStage::ChangePrefix, rule });
            }
        }
        Ok(Self(rules))
    }

    /// Moves the legacy rules of `stage` to the end of `rules`.
    pub(crate) fn move_stage_to(&mut self, stage: RuleStage, rules: &mut Vec<MessageRule>) {
        let of_stage = self.0.extract_if(.., |staged| staged.stage == stage);
        rules.extend(of_stage.map(|staged| staged.rule));
    }
}

/// Returns copies of the rules that add or delete tags, which run again on each renamed metric.
/// Their conditions may thus use a metric's new name.
fn repeat_tag_rules_after_renaming(rules: &[StagedRule]) -> Vec<StagedRule> {
    let mut copies = Vec::new();
    for staged in rules {
        if matches!(staged.stage, RuleStage::Add(_) | RuleStage::Delete(_)) {
            let rule = MessageRule { only_if_renamed: true, ..staged.rule.clone() };
            copies.push(StagedRule { stage: RuleStage::Rename, rule });
        }
    }
    copies
}
