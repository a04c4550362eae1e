//! Decision trees: what is left of the rules for a series, and runs on each of its samples.

use std::rc::Rc;

use ccrt_expr::{Expr, SampleScope, Stop, Threshold};
use ccrt_guest::{Edit, Number, Output, Sample, Scale, Target};

use crate::planner::Planner;

#[derive(PartialEq)]
pub(crate) struct Tree {
    pub(crate) root: Node,
    pub(crate) endings: Vec<Ending>,
}

#[derive(PartialEq)]
pub(crate) enum Node {
    Ask(Box<Question>),
    /// An index into the tree's endings.
    End(usize),
}

#[derive(PartialEq)]
pub(crate) struct Question {
    /// The index of the rule that asks.
    pub(crate) rule: usize,
    pub(crate) expr: Expr,
    /// The same, where it has this faster form.
    pub(crate) threshold: Option<Threshold>,
    /// What earlier rules have done to the value.
    pub(crate) scales: Vec<Scale>,
    pub(crate) yes: Node,
    pub(crate) no: Node,
}

#[derive(PartialEq)]
pub(crate) enum Ending {
    Drop,
    Emit {
        edits: Vec<Edit>,
        scales: Vec<Scale>,
    },
    /// There are more questions after these answers.
    Deeper(Vec<bool>),
}

/// What one series has made of an ending.
enum Reached {
    Never,
    Target(Target),
    Deeper(Box<SeriesTree>),
}

/// One series' use of a tree, which it may share with others.
pub struct SeriesTree {
    tree: Rc<Tree>,
    reached: Box<[Reached]>,
}

#[inline]
fn scaled(value: Number, scales: &[Scale]) -> Number {
    scales.iter().fold(value, |value, scale| scale.apply(value))
}

impl SeriesTree {
    pub(crate) fn new(tree: Rc<Tree>) -> Self {
        Self { reached: tree.endings.iter().map(|_| Reached::Never).collect(), tree }
    }

    #[inline]
    pub(crate) fn process(&mut self, sample: Sample, output: &mut Output, planner: &mut Planner) -> Result<(), String> {
        let mut node = &self.tree.root;
        let index = loop {
            match node {
                Node::End(index) => break *index,
                Node::Ask(question) if question.holds(sample, planner) => node = &question.yes,
                Node::Ask(question) => node = &question.no,
            }
        };
        let ending = &self.tree.endings[index];
        let reached = &mut self.reached[index];
        match (ending, reached) {
            (Ending::Drop, _) => {}
            (Ending::Emit { scales, .. }, Reached::Target(target)) => {
                output.push(*target, scaled(sample.value, scales))
            }
            (ending, reached) => reached.go_on(ending, sample, output, planner)?,
        }
        Ok(())
    }
}

impl Reached {
    /// The rare cases: an ending's first sample, and endings that lead to another tree.
    #[inline(never)]
    fn go_on(
        &mut self,
        ending: &Ending,
        sample: Sample,
        output: &mut Output,
        planner: &mut Planner,
    ) -> Result<(), String> {
        match (ending, &mut *self) {
            (_, Self::Deeper(deeper)) => return deeper.process(sample, output, planner),
            (Ending::Emit { edits, scales }, _) => {
                let target = output.source().derive(edits)?;
                *self = Self::Target(target);
                output.push(target, scaled(sample.value, scales));
            }
            (Ending::Deeper(answers), _) => {
                let deeper =
                    planner.explore(&output.source().series()?, answers).ok_or("the rules need whole messages")?;
                *self = Self::Deeper(Box::new(planner.share(deeper)));
                return self.go_on(ending, sample, output, planner);
            }
            (Ending::Drop, _) => {}
        }
        Ok(())
    }
}

impl Question {
    #[inline]
    fn holds(&self, sample: Sample, planner: &Planner) -> bool {
        let value = scaled(sample.value, &self.scales);
        self.threshold
            .map_or_else(|| self.evaluate(Sample { value, ..sample }, planner), |threshold| threshold.holds(value))
    }

    #[inline(never)]
    fn evaluate(&self, sample: Sample, planner: &Planner) -> bool {
        self.expr.holds(&SampleScope(sample)).unwrap_or_else(|stop| {
            if let (Stop::Failed(reason), Some(condition)) = (stop, &planner.rules()[self.rule].condition) {
                condition.report_failure(reason, "a sample");
            }
            false
        })
    }
}
