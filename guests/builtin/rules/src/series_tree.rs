//! Runs a decision tree on the samples of one series.
//!
//! The tree holds those conditions of the rules that depend on a sample, and its leaves say what happens to the
//! sample.

use std::rc::Rc;

use ccrt_guest::{Output, Sample, Target};

use crate::planner::RulePlanner;
use crate::tree::{DecisionTree, TreeLeaf, apply_scales};

/// The state with which the rules process one series' samples: a decision tree, which other series may share,
/// and this series' own state for each leaf.
pub struct SeriesTree {
    tree: Rc<DecisionTree>,
    /// The states of the tree's leaves, in the same order.
    leaf_states: Box<[LeafState]>,
}

/// The place to which one series' samples go from a leaf. It is set up when the first sample reaches the leaf.
enum LeafState {
    /// No sample has reached the leaf, or the leaf needs nothing.
    Unprepared,
    /// The series to which a [`TreeLeaf::Emit`] sends its samples.
    Target(Target),
    /// The subtree that continues a [`TreeLeaf::Unexplored`].
    Subtree(Box<SeriesTree>),
}

impl SeriesTree {
    pub(crate) fn new(tree: Rc<DecisionTree>) -> Self {
        let leaf_states = tree.leaves.iter().map(|_| LeafState::Unprepared).collect();
        Self { tree, leaf_states }
    }

    /// Pushes to `output` what the rules make of `sample`, which is nothing if they drop it.
    #[inline]
    pub(crate) fn process(
        &mut self,
        sample: Sample,
        output: &mut Output,
        planner: &mut RulePlanner,
    ) -> Result<(), String> {
        let index = self.tree.find_leaf(sample, planner.rules());
        match (&self.tree.leaves[index], &mut self.leaf_states[index]) {
            (TreeLeaf::Drop, _) => {}
            (TreeLeaf::Emit { scales, .. }, LeafState::Target(target)) => {
                output.push(*target, apply_scales(sample.value, scales));
            }
            (leaf, state) => state.process_rare_case(leaf, sample, output, planner)?,
        }
        Ok(())
    }
}

impl LeafState {
    /// Handles the first sample that reaches `leaf`, and every sample that goes on to a subtree.
    #[inline(never)]
    fn process_rare_case(
        &mut self,
        leaf: &TreeLeaf,
        sample: Sample,
        output: &mut Output,
        planner: &mut RulePlanner,
    ) -> Result<(), String> {
        if let Self::Subtree(subtree) = self {
            return subtree.process(sample, output, planner);
        }
        match leaf {
            TreeLeaf::Drop => Ok(()),
            TreeLeaf::Emit { edits, scales } => {
                let target = output.source().derive(edits)?;
                *self = Self::Target(target);
                output.push(target, apply_scales(sample.value, scales));
                Ok(())
            }
            TreeLeaf::Unexplored { path } => {
                let series = output.source().series()?;
                let subtree = planner.build_tree(&series, path).ok_or("the rules need whole messages")?;
                *self = Self::Subtree(Box::new(SeriesTree::new(planner.deduplicate(subtree))));
                self.process_rare_case(leaf, sample, output, planner)
            }
        }
    }
}
