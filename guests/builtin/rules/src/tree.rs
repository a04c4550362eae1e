//! Decision trees, which hold the part of the rules that has to run for each sample of a series.

use ccrt_expr::{EvalError, Expr, SampleScope, SampleThreshold};
use ccrt_guest::{Edit, Number, Sample, Scale};

use crate::rule::MessageRule;

/// The rules, reduced for one series to the conditions that depend on a sample's value or time. Each sample follows
/// those conditions to a leaf, which says whether to drop it or how to change it. A tree doesn't name its series, so
/// that many series can share it.
#[derive(PartialEq)]
pub(crate) struct DecisionTree {
    pub(crate) root: DecisionNode,
    pub(crate) leaves: Vec<TreeLeaf>,
}

/// A branch or a leaf of a [`DecisionTree`].
#[derive(PartialEq)]
pub(crate) enum DecisionNode {
    Branch(Box<TreeBranch>),
    /// An index into the tree's leaves.
    Leaf(usize),
}

/// A condition on the sample, and the subtree for each of its two results.
#[derive(PartialEq)]
pub(crate) struct TreeBranch {
    /// The index of the rule that the condition comes from, for reporting failures.
    pub(crate) rule_index: usize,
    /// The rule's condition, specialized for the series.
    pub(crate) condition: Expr,
    /// The condition in a faster form, or `None` if it isn't a simple comparison.
    pub(crate) threshold: Option<SampleThreshold>,
    /// The factors that earlier rules apply to the value before the condition sees it.
    pub(crate) scales: Vec<Scale>,
    pub(crate) if_true: DecisionNode,
    pub(crate) if_false: DecisionNode,
}

/// The result for a sample at the end of a path through a tree.
#[derive(PartialEq)]
pub(crate) enum TreeLeaf {
    Drop,
    /// The sample goes to the series with these edits, and its value is scaled by each factor in turn.
    Emit {
        edits: Vec<Edit>,
        scales: Vec<Scale>,
    },
    /// More conditions follow, in a subtree that is built when the first sample gets here. `path`
    /// has the results of all the conditions before that subtree.
    Unexplored {
        path: Vec<bool>,
    },
}

impl DecisionTree {
    /// Returns the index of the leaf that `sample` reaches. The tree was built from `rules`.
    #[inline]
    pub(crate) fn find_leaf(&self, sample: Sample, rules: &[MessageRule]) -> usize {
        let mut node = &self.root;
        loop {
            match node {
                DecisionNode::Leaf(index) => return *index,
                DecisionNode::Branch(branch) if branch.holds(sample, rules) => node = &branch.if_true,
                DecisionNode::Branch(branch) => node = &branch.if_false,
            }
        }
    }
}

impl TreeBranch {
    #[inline]
    fn holds(&self, sample: Sample, rules: &[MessageRule]) -> bool {
        let value = apply_scales(sample.value, &self.scales);
        match self.threshold {
            Some(threshold) => threshold.holds(value),
            None => self.evaluate(Sample { value, ..sample }, rules),
        }
    }

    /// Evaluates the condition on a sample that is scaled already. A failure counts as false.
    #[inline(never)]
    fn evaluate(&self, sample: Sample, rules: &[MessageRule]) -> bool {
        match self.condition.holds(&SampleScope(sample)) {
            Ok(holds) => holds,
            Err(EvalError::Failed(reason)) => {
                if let Some(condition) = &rules[self.rule_index].condition {
                    condition.report_failure(reason, "a sample");
                }
                false
            }
            Err(EvalError::Unknown) => false,
        }
    }
}

/// Scales `value` by each factor in turn.
#[inline]
pub(crate) fn apply_scales(mut value: Number, scales: &[Scale]) -> Number {
    for scale in scales {
        value = scale.apply(value);
    }
    value
}
