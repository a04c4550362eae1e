//! The JSON rule language, `process_messages`, as an ordinary guest (a WebAssembly module that the host runs).
//!
//! The configuration is `{"process_messages": ...}`, and the router's legacy keys may stand beside
//! that key. All of it becomes one list of `MessageRule`s, which `run_rules` applies to a
//! draft (`MessageDraft`), the working copy of a message.
//!
//! To plan a series is to work out once what happens to all its messages. For that, the `RulePlanner` runs the same
//! rules on a draft that has no values. Each condition that needs a value forks the draft, and the forks make a
//! `DecisionTree`. A tree with one simple leaf becomes a plan that the host carries out alone. Other trees run here
//! for each sample, through a `SeriesTree`. Where no tree can express the rules, they run on whole messages: the host
//! passes in each message with its name, tags and fields, which is the slowest way.
//!
//! `LabelUsage` finds the labels that the rules read. All series that agree in those are planned once.

mod action;
mod config;
mod draft;
mod labels;
mod legacy;
mod lookup;
mod planner;
mod rule;
mod series_tree;
mod stage;
mod tree;

use ccrt_guest::{
    Config, Decision, Dependencies, Guest, Message, Messages, Numbers, Outcome, Output, Problem, Sample, SeriesGroup,
    SharedPlan,
};

use crate::action::ActionOutcome;
use crate::draft::MessageDraft;
use crate::planner::RulePlanner;
use crate::rule::{RulesOutcome, run_rules};
use crate::series_tree::SeriesTree;
use crate::tree::TreeLeaf;

/// The processor that runs the rules under one configuration key `process_messages`, which drop, rename, tag and
/// rescale messages.
pub struct RulesGuest {
    planner: RulePlanner,
}

impl Guest for RulesGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let rules = ccrt_settings::read(config, |root| config::read_rules(&root))?;
        Ok(Self { planner: RulePlanner::new(rules) })
    }
}

impl SharedPlan for RulesGuest {
    type State = SeriesTree;

    fn dependencies(&self) -> Option<Dependencies> {
        self.planner.dependencies()
    }

    fn plan_group(&mut self, group: &SeriesGroup) -> Decision<SeriesTree> {
        let series = group.with_declared_labels_only();
        let Some(mut tree) = self.planner.build_tree(series, &[]) else { return Decision::Messages };
        match &mut tree.leaves[..] {
            [TreeLeaf::Drop] => Decision::Drop,
            [TreeLeaf::Emit { edits, scales }] if edits.is_empty() && scales.is_empty() => Decision::Keep,
            // The host applies at most one scale.
            [TreeLeaf::Emit { edits, scales }] if scales.len() <= 1 => {
                Decision::Rewrite(std::mem::take(edits), scales.pop())
            }
            _ if series.number_type().is_none() => Decision::Messages,
            _ => Decision::Numbers(SeriesTree::new(self.planner.deduplicate(tree))),
        }
    }
}

impl Numbers for RulesGuest {
    fn sample(&mut self, tree: &mut SeriesTree, sample: Sample, output: &mut Output) -> Result<(), String> {
        tree.process(sample, output, &mut self.planner)
    }
}

impl Messages for RulesGuest {
    fn message(&mut self, message: Message) -> Outcome {
        let original = MessageDraft::of_message(&message);
        let mut draft = original.clone();
        let outcome = run_rules(self.planner.rules(), &mut draft);
        let is_dropped = matches!(outcome, RulesOutcome::Finished(ActionOutcome::Dropped));

        if draft != original {
            Outcome::Replace(vec![draft.into_message(message.time, is_dropped)])
        } else if is_dropped {
            Outcome::Drop
        } else {
            Outcome::Keep
        }
    }
}

ccrt_guest::export!(RulesGuest: SharedPlan + Numbers + Messages);
