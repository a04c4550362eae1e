//! Builds the decision tree of a series, by running the rules without a sample.
//!
//! The tree holds the conditions that depend on a sample's value or time, and the result of each path through them. A
//! draft is the working copy of a message that the rules change. Rules that no tree can express need whole messages:
//! they must run anew on each complete message.

use std::collections::VecDeque;
use std::rc::Rc;

use ccrt_expr::Expr;
use ccrt_guest::{Dependencies, Series};

use crate::action::ActionOutcome;
use crate::draft::MessageDraft;
use crate::labels::LabelUsage;
use crate::rule::{MessageRule, RulesOutcome, run_rules};
use crate::tree::{DecisionNode, DecisionTree, TreeBranch, TreeLeaf};

/// The most conditions on a path through one tree. Each condition doubles the work of building
/// the tree, so further ones wait until a sample gets to them.
const MAX_TREE_DEPTH: usize = 3;

/// The number of distinct trees that are kept for further series to share.
const MAX_CACHED_TREES: usize = 64;

/// The longest text of a series that gets a shared tree. A rule can copy that text into an edit, and the host limits the
/// size of a shared plan's edits.
const MAX_SHARED_TEXT_BYTES: usize = 4096;

/// The builder of each series' decision tree. It holds the rules, and lets series share equal trees.
pub(crate) struct RulePlanner {
    rules: Vec<MessageRule>,
    /// `None` means that the rules are shown each series with all its labels.
    label_usage: Option<LabelUsage>,
    /// The distinct trees that series were last given, the latest first.
    cached_trees: VecDeque<Rc<DecisionTree>>,
}

impl RulePlanner {
    pub(crate) fn new(rules: Vec<MessageRule>) -> Self {
        Self { label_usage: LabelUsage::of(&rules), rules, cached_trees: VecDeque::new() }
    }

    /// Returns the labels that the trees depend on, or `None` for all of them.
    pub(crate) fn dependencies(&self) -> Option<Dependencies> {
        self.label_usage.as_ref().map(LabelUsage::dependencies)
    }

    pub(crate) fn rules(&self) -> &[MessageRule] {
        &self.rules
    }

    /// Builds the tree for those samples of `series` whose first conditions have the results in
    /// `path`. Returns `None` if the rules need whole messages.
    pub(crate) fn build_tree(&self, series: &Series, path: &[bool]) -> Option<DecisionTree> {
        if self.label_usage.is_some() && text_bytes(series) > MAX_SHARED_TEXT_BYTES {
            return None;
        }
        let completed = self.label_usage.as_ref().map(|usage| usage.with_unread_labels(series));
        let series = completed.as_ref().unwrap_or(series);
        let mut builder = DecisionTreeBuilder {
            rules: &self.rules,
            series,
            path: path.to_vec(),
            root_depth: path.len(),
            leaves: Vec::new(),
        };
        let first_rule = 0;
        let depth = 0;
        let root = builder.build_node(MessageDraft::of_series(series), first_rule, depth)?;
        Some(DecisionTree { root, leaves: builder.leaves })
    }

    /// Returns a cached tree that equals `tree`, or else caches `tree`. Edits don't name their
    /// series, so most series get one of a few trees.
    pub(crate) fn deduplicate(&mut self, tree: DecisionTree) -> Rc<DecisionTree> {
        let position = self.cached_trees.iter().position(|cached| **cached == tree);
        let cached = position.and_then(|position| self.cached_trees.remove(position));
        let shared = cached.unwrap_or_else(|| Rc::new(tree));

        self.cached_trees.truncate(MAX_CACHED_TREES - 1);
        self.cached_trees.push_front(shared.clone());
        shared
    }
}

/// Returns the length of the name and of all labels' values.
fn text_bytes(series: &Series) -> usize {
    series.name.len() + series.tags.iter().chain(&series.meta).map(|label| label.value.len()).sum::<usize>()
}

/// The state of building one tree.
///
/// In its methods, `depth` is the number of conditions on the sample that the draft has passed.
/// They return `None` if the rules need whole messages, because a tree can't change fields.
struct DecisionTreeBuilder<'a> {
    rules: &'a [MessageRule],
    series: &'a Series,
    /// The results of the conditions that lead to the current draft.
    path: Vec<bool>,
    /// The number of results at the start of `path` that belong to the trees above this one.
    root_depth: usize,
    leaves: Vec<TreeLeaf>,
}

impl<'a> DecisionTreeBuilder<'a> {
    /// Builds the node for running the rules on `draft`, from the index `first_rule` on.
    fn build_node(&mut self, mut draft: MessageDraft<'a>, first_rule: usize, depth: usize) -> Option<DecisionNode> {
        let (rule_index, condition) = match run_rules(&self.rules[first_rule..], &mut draft) {
            RulesOutcome::Finished(outcome) => return self.build_final_leaf(draft, outcome),
            RulesOutcome::NeedsSample { rule_index, condition } => (first_rule + rule_index, condition),
        };

        if depth < self.root_depth {
            // A tree above this one has evaluated the condition already.
            self.build_after_condition(draft, rule_index, depth, self.path[depth])
        } else if depth == self.root_depth + MAX_TREE_DEPTH {
            self.build_unexplored_leaf(&draft, rule_index)
        } else {
            self.build_branch(draft, rule_index, condition, depth)
        }
    }

    /// Builds the branch for a rule's condition, with the subtrees for both results.
    fn build_branch(
        &mut self,
        draft: MessageDraft<'a>,
        rule_index: usize,
        condition: Expr,
        depth: usize,
    ) -> Option<DecisionNode> {
        let scales = draft.pending_scales.clone();

        self.record_result(depth, true);
        let if_true = self.build_after_condition(draft.clone(), rule_index, depth, true)?;
        self.record_result(depth, false);
        let if_false = self.build_after_condition(draft, rule_index, depth, false)?;

        let threshold = condition.threshold();
        let branch = TreeBranch { rule_index, condition, threshold, scales, if_true, if_false };
        Some(DecisionNode::Branch(Box::new(branch)))
    }

    /// Makes `holds` the result of the condition at `depth`, and the end of the path.
    fn record_result(&mut self, depth: usize, holds: bool) {
        self.path.truncate(depth);
        self.path.push(holds);
    }

    /// Builds the node for the case that the condition of the rule at `rule_index` gives `holds`.
    fn build_after_condition(
        &mut self,
        mut draft: MessageDraft<'a>,
        rule_index: usize,
        depth: usize,
        holds: bool,
    ) -> Option<DecisionNode> {
        if holds {
            let outcome = self.rules[rule_index].action.apply(&mut draft);
            if outcome != ActionOutcome::Kept {
                return self.build_final_leaf(draft, outcome);
            }
        }
        self.build_node(draft, rule_index + 1, depth + 1)
    }

    /// Builds the leaf for a draft on which no further rule runs.
    fn build_final_leaf(&mut self, draft: MessageDraft<'a>, outcome: ActionOutcome) -> Option<DecisionNode> {
        if outcome == ActionOutcome::NeedsMessage || !draft.has_fields_of(self.series) {
            return None;
        }
        let is_dropped = outcome == ActionOutcome::Dropped;
        let edits = draft.edits_from(self.series, is_dropped);
        if is_dropped && edits.is_empty() {
            Some(self.add_leaf(TreeLeaf::Drop))
        } else {
            Some(self.add_leaf(TreeLeaf::Emit { edits, scales: draft.pending_scales }))
        }
    }

    /// Builds the leaf that postpones the rules from `rule_index` on. A series can't switch to
    /// whole messages later, so none of those rules may add a field. None may read a table either, because the host
    /// notes only what is read during planning.
    fn build_unexplored_leaf(&mut self, draft: &MessageDraft<'a>, rule_index: usize) -> Option<DecisionNode> {
        let later_rules = &self.rules[rule_index..];
        let cannot_wait = later_rules.iter().any(|rule| rule.action.adds_field() || rule.action.reads_table());
        if cannot_wait || !draft.has_fields_of(self.series) {
            return None;
        }
        Some(self.add_leaf(TreeLeaf::Unexplored { path: self.path.clone() }))
    }

    fn add_leaf(&mut self, leaf: TreeLeaf) -> DecisionNode {
        self.leaves.push(leaf);
        DecisionNode::Leaf(self.leaves.len() - 1)
    }
}
