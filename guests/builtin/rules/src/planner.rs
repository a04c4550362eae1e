//! Decides what becomes of a series, by running the rules without a sample.

use std::collections::VecDeque;
use std::rc::Rc;

use ccrt_guest::{Decision, Series};

use crate::draft::Draft;
use crate::rule::{self, Progress, Rule};
use crate::tree::{Ending, Node, Question, SeriesTree, Tree};

/// How many questions deep a tree is built at once. Each one doubles the work, so the rest waits
/// until a sample gets there.
const DEPTH: usize = 3;

/// How many distinct trees are kept for further series to share.
const SHARED_TREES: usize = 64;

pub(crate) struct Planner {
    rules: Vec<Rule>,
    recent: VecDeque<Rc<Tree>>,
}

/// Builds one tree. Its methods return `None` where columns won't do.
struct Explorer<'a> {
    rules: &'a [Rule],
    series: &'a Series,
    /// Those that lead to the draft in hand. The first `given` were settled by an earlier tree.
    answers: Vec<bool>,
    given: usize,
    endings: Vec<Ending>,
}

impl Planner {
    pub(crate) fn new(rules: Vec<Rule>) -> Self {
        Self { rules, recent: VecDeque::new() }
    }

    pub(crate) fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub(crate) fn plan(&mut self, series: &Series) -> Decision<SeriesTree> {
        let Some(mut tree) = self.explore(series, &[]) else { return Decision::Messages };
        match &mut tree.endings[..] {
            [Ending::Drop] => Decision::Drop,
            [Ending::Emit { edits, scales }] if edits.is_empty() && scales.is_empty() => Decision::Keep,
            [Ending::Emit { edits, scales }] if scales.len() <= 1 => {
                Decision::Rewrite(std::mem::take(edits), scales.pop())
            }
            _ if series.number_type().is_none() => Decision::Messages,
            _ => Decision::Numbers(self.share(tree)),
        }
    }

    /// The tree for the samples of `series` that gave these answers to the first questions.
    pub(crate) fn explore(&self, series: &Series, answers: &[bool]) -> Option<Tree> {
        let (answers, given) = (answers.to_vec(), answers.len());
        let mut explorer = Explorer { rules: &self.rules, series, answers, given, endings: Vec::new() };
        let root = explorer.run(Draft::of_series(series), 0, 0)?;
        Some(Tree { root, endings: explorer.endings })
    }

    /// Edits don't name the series, so most series get one of a few trees.
    pub(crate) fn share(&mut self, tree: Tree) -> SeriesTree {
        let known = self.recent.iter().position(|known| **known == tree);
        let shared = known.and_then(|at| self.recent.remove(at)).unwrap_or_else(|| Rc::new(tree));
        self.recent.truncate(SHARED_TREES - 1);
        self.recent.push_front(shared.clone());
        SeriesTree::new(shared)
    }
}

impl<'a> Explorer<'a> {
    /// Runs the rules from `first` on, after `asked` questions.
    fn run(&mut self, mut draft: Draft<'a>, first: usize, asked: usize) -> Option<Node> {
        match rule::run(&self.rules[first..], &mut draft) {
            Progress::Asks(offset, expr) => {
                let rule = first + offset;
                if asked < self.given {
                    return self.answer(draft, rule, asked, self.answers[asked]);
                }
                if asked == self.given + DEPTH {
                    let may_change_fields = self.rules[rule..].iter().any(|rule| rule.action.adds_field());
                    let stays_numeric = draft.has_fields_of(self.series) && !may_change_fields;
                    return stays_numeric.then(|| self.end(Ending::Deeper(self.answers.clone())));
                }
                let scales = draft.scales.clone();
                let mut branch = |draft, answer| {
                    self.answers.truncate(asked);
                    self.answers.push(answer);
                    self.answer(draft, rule, asked, answer)
                };
                let yes = branch(draft.clone(), true)?;
                let no = branch(draft, false)?;
                Some(Node::Ask(Box::new(Question { rule, threshold: expr.threshold(), expr, scales, yes, no })))
            }
            stopped => self.finish(draft, &stopped),
        }
    }

    fn answer(&mut self, mut draft: Draft<'a>, rule: usize, asked: usize, holds: bool) -> Option<Node> {
        match if holds { self.rules[rule].action.apply(&mut draft) } else { Progress::Done } {
            Progress::Done => self.run(draft, rule + 1, asked + 1),
            stopped => self.finish(draft, &stopped),
        }
    }

    fn finish(&mut self, draft: Draft<'a>, progress: &Progress) -> Option<Node> {
        let dropped = matches!(progress, Progress::Dropped);
        if matches!(progress, Progress::NeedsMessage) || !draft.has_fields_of(self.series) {
            return None;
        }
        let edits = draft.edits_from(self.series, dropped);
        Some(self.end(if dropped && edits.is_empty() {
            Ending::Drop
        } else {
            Ending::Emit { edits, scales: draft.scales }
        }))
    }

    fn end(&mut self, ending: Ending) -> Node {
        self.endings.push(ending);
        Node::End(self.endings.len() - 1)
    }
}
