//! The JSON rule language, `process_messages`, as an ordinary guest.
//!
//! Its configuration is `{"process_messages": ...}`, beside which the router's legacy keys may
//! stand. That becomes one list of rules, and one routine runs them on a draft of a message. To
//! plan, the draft has no values: each condition that needs one forks it, and the forks make a
//! decision tree that runs on columns.

mod draft;
mod legacy;
mod planner;
mod rule;
mod stages;
mod tree;

use ccrt_guest::{
    Candidate, Config, Decision, Guest, Message, Messages, Numbers, Outcome, Output, Plan, Problem, Sample,
};

use crate::draft::Draft;
use crate::planner::Planner;
use crate::rule::Progress;
use crate::tree::SeriesTree;

/// The guest.
pub struct Rules(Planner);

impl Guest for Rules {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        ccrt_settings::read(config, |root| stages::read(&root)).map(|rules| Self(Planner::new(rules)))
    }
}

impl Plan for Rules {
    type State = SeriesTree;

    fn plan(&mut self, series: &Candidate) -> Decision<SeriesTree> {
        self.0.plan(series)
    }
}

impl Numbers for Rules {
    fn sample(&mut self, tree: &mut SeriesTree, sample: Sample, output: &mut Output) -> Result<(), String> {
        tree.process(sample, output, &mut self.0)
    }
}

impl Messages for Rules {
    fn message(&mut self, message: Message) -> Outcome {
        let original = Draft::of_message(&message);
        let mut draft = original.clone();
        let dropped = matches!(rule::run(self.0.rules(), &mut draft), Progress::Dropped);
        match (draft == original, dropped) {
            (true, true) => Outcome::Drop,
            (true, false) => Outcome::Keep,
            (false, _) => Outcome::Replace(vec![draft.into_message(message.time, dropped)]),
        }
    }
}

ccrt_guest::export!(Rules: Plan + Numbers + Messages);
