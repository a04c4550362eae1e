//! A single rule, and the loop that runs a list of rules.
//!
//! Rules run on a draft, the working copy of a message. A draft that stands for a whole series has no time or values.

use std::cell::Cell;

use ccrt_expr::{EvalError, Expr};
use ccrt_guest::log;

use crate::action::{ActionOutcome, RuleAction};
use crate::draft::MessageDraft;

/// One rule from the operator's configuration: an action such as dropping or renaming, and the condition under which
/// that action applies to a message.
#[derive(Clone)]
pub(crate) struct MessageRule {
    /// The condition, or `None` if the action applies to every message.
    pub(crate) condition: Option<RuleCondition>,
    pub(crate) action: RuleAction,
    /// True if the rule applies only to a message that an earlier rule has renamed. The tag rules of the
    /// router's older keys run a second time in this way.
    pub(crate) only_if_renamed: bool,
}

impl MessageRule {
    pub(crate) fn unconditional(action: RuleAction) -> Self {
        Self { condition: None, action, only_if_renamed: false }
    }

    pub(crate) fn conditional(condition: RuleCondition, action: RuleAction) -> Self {
        Self { condition: Some(condition), action, only_if_renamed: false }
    }
}

/// The compiled condition of a rule.
#[derive(Clone)]
pub(crate) struct RuleCondition {
    pub(crate) expr: Expr,
    /// The condition as the operator wrote it, for the log.
    source: String,
    /// True once a failure has been logged. Later failures are only counted.
    has_logged_failure: Cell<bool>,
}

impl RuleCondition {
    pub(crate) fn new(expr: Expr, source: &str) -> Self {
        Self { expr, source: source.to_owned(), has_logged_failure: Cell::new(false) }
    }

    /// Counts a failure to evaluate the condition for `subject`, and logs the first such failure.
    /// The caller treats the condition as false.
    #[cold]
    pub(crate) fn report_failure(&self, reason: &str, subject: &str) {
        log::count("failed_conditions", 1);
        if !self.has_logged_failure.replace(true) {
            log::warn(&format!("the condition \"{:.200}\" counts as false for {subject}: {reason}", self.source));
        }
    }
}

/// The result of [`run_rules`]: either the rules are done, or one of them can't be decided without a sample.
pub(crate) enum RulesOutcome {
    /// No further rule can run. The outcome is `Kept` if the draft has passed all rules.
    Finished(ActionOutcome),
    /// A rule's condition depends on the sample, which the draft lacks.
    NeedsSample {
        /// The rule's index in the list that was run.
        rule_index: usize,
        /// The part of the condition that remains to be evaluated for each sample.
        condition: Expr,
    },
}

/// Runs `rules` on `draft` in order, until one drops the draft or needs a value that the draft lacks.
pub(crate) fn run_rules<'a>(rules: &'a [MessageRule], draft: &mut MessageDraft<'a>) -> RulesOutcome {
    for (rule_index, rule) in rules.iter().enumerate() {
        if rule.only_if_renamed && !draft.was_renamed {
            continue;
        }

        if let Some(condition) = &rule.condition {
            match condition.expr.holds(draft) {
                Ok(true) => {}
                Ok(false) => continue,
                Err(EvalError::Failed(reason)) => {
                    condition.report_failure(reason, &draft.name);
                    continue;
                }
                Err(EvalError::Unknown) => {
                    let remaining = condition.expr.specialize_unknown(draft);
                    if remaining.never_holds() || !rule.action.may_affect(draft) {
                        continue;
                    }
                    // A constant that gets here is true, so the action applies to every sample.
                    if !matches!(remaining, Expr::Const(_)) {
                        return RulesOutcome::NeedsSample { rule_index, condition: remaining };
                    }
                }
            }
        }

        let outcome = rule.action.apply(draft);
        if outcome != ActionOutcome::Kept {
            return RulesOutcome::Finished(outcome);
        }
    }
    RulesOutcome::Finished(ActionOutcome::Kept)
}
