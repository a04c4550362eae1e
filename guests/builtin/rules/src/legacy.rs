//! The router's older keys, which join the stages of `process_messages`.

use ccrt_expr::Environment;
use ccrt_expr::Section::Tags;
use ccrt_guest::Problem;
use ccrt_settings::{Keys, Setting};

use crate::rule::{Condition, Rule};
use crate::stages::{Stage, prefix_action, read_stage};

const KEYS: [(&str, Stage); 7] = [
    ("drop_metrics", Stage::DropByName),
    ("drop_metrics_if", Stage::DropIf),
    ("add_tags", Stage::Add(Tags)),
    ("delete_tags", Stage::Delete(Tags)),
    ("del_tags", Stage::Delete(Tags)),
    ("rename_metrics", Stage::Rename),
    ("normalize_units", Stage::NormalizeUnit),
];

/// The rules that haven't joined a stage yet.
pub(crate) struct Legacy(Vec<(Stage, Rule)>);

impl Legacy {
    pub(crate) fn read(keys: &mut Keys<'_>) -> Result<Self, Problem> {
        let mut environment = Environment::new(ccrt_guest::node::hwthreads);
        environment.free_names = true;
        let mut rules = Vec::new();
        for (key, stage) in KEYS {
            let listed = keys.optional(key, |setting| read_stage(stage, setting, &environment))?;
            rules.extend(listed.into_iter().flatten().map(|rule| (stage, rule)));
        }
        // Conditions on tags may use a metric's new name.
        let on_tags = rules.iter().filter(|(stage, _)| matches!(stage, Stage::Add(_) | Stage::Delete(_)));
        let again = |rule: &Rule| Rule {
            condition: rule.condition.clone(),
            action: rule.action.clone(),
            only_if_renamed: true,
        };
        rules.extend(on_tags.map(|(_, rule)| (Stage::Rename, again(rule))).collect::<Vec<_>>());

        for (name, prefix) in keys.optional("change_unit_prefix", Setting::entries)?.unwrap_or_default() {
            let condition = Condition::new(ccrt_expr::Expr::name_is(name), name);
            rules.extend(
                prefix_action(&prefix)?.map(|action| (Stage::ChangePrefix, Rule::new(Some(condition), action))),
            );
        }
        Ok(Self(rules))
    }

    /// Moves the rules of `stage` to the end of `rules`.
    pub(crate) fn join(&mut self, stage: Stage, rules: &mut Vec<Rule>) {
        rules.extend(self.0.extract_if(.., |listed| listed.0 == stage).map(|listed| listed.1));
    }
}
