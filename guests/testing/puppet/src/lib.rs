//! A guest (a WebAssembly module) for fuzzing the host. It is a processor, an aggregator and a collector at once.
//!
//! A script, which is a sequence of arbitrary bytes from the fuzzer, decides all its answers. Its configuration is
//! that script, as a string of hexadecimal digits.

mod script;

use ccrt_guest::bindings::aggregate::exports::ccrt::guest::aggregate;
use ccrt_guest::bindings::ccrt::guest::registry;
use ccrt_guest::bindings::ccrt::guest::types::{Candidate, Columns, Results};
use ccrt_guest::bindings::collect::exports::ccrt::guest::collect;
use ccrt_guest::bindings::lifecycle::exports::ccrt::guest::lifecycle;
use ccrt_guest::bindings::messages::exports::ccrt::guest::messages;
use ccrt_guest::bindings::numbers::exports::ccrt::guest::numbers;
use ccrt_guest::bindings::plan::exports::ccrt::guest::plan;
use ccrt_guest::{Message, Outcome, Problem};

use crate::script::{
    answers, bits, byte, columns, edit, flag, index, list, list_length, message, results, series, text,
};

/// The guest that ignores its input, and takes every answer from its script.
pub struct ScriptedGuest;

/// Makes up to three scripted calls to the host's registry of series. Every export does this first.
fn use_the_registry() {
    for _ in 0..list_length() {
        match byte() % 4 {
            0 => drop(registry::declare(&series())),
            1 => drop(registry::derive(index(), &list(edit))),
            2 => drop(registry::release(index())),
            _ => drop(registry::describe(index())),
        }
    }
}

impl lifecycle::Guest for ScriptedGuest {
    fn start(config: String) -> Result<Vec<Problem>, Problem> {
        script::load(config.trim_matches('"'));
        use_the_registry();
        Ok(list(|| Problem { message: text(), path: list(text), at_key: flag(), offset: flag().then(index) }))
    }
}

impl plan::Guest for ScriptedGuest {
    fn decide(candidates: Vec<Candidate>) -> Vec<plan::Decision> {
        use_the_registry();
        let scale = || plan::Scale { multiply: f64::from_bits(bits()), divide: f64::from_bits(bits()) };
        answers(candidates.len(), || match byte() % 6 {
            0 => plan::Decision::Keep,
            1 => plan::Decision::Drop,
            2 => plan::Decision::Rewrite(plan::Rewrite { edits: list(edit), scale: flag().then(scale) }),
            3 => plan::Decision::Numbers,
            4 => plan::Decision::Messages,
            _ => plan::Decision::Failed(text()),
        })
    }
}

impl numbers::Guest for ScriptedGuest {
    fn process(_: Columns) -> numbers::Output {
        use_the_registry();
        let rows = columns();
        let origins = answers(rows.ids.len(), index);
        numbers::Output { rows, origins, failures: list(|| numbers::Failure { row: index(), reason: text() }) }
    }

    fn retire(_: Vec<u32>) {
        use_the_registry();
    }
}

impl messages::Guest for ScriptedGuest {
    fn process(input: Vec<Message>) -> Vec<Outcome> {
        use_the_registry();
        answers(input.len(), || match byte() % 4 {
            0 => Outcome::Keep,
            1 => Outcome::Drop,
            2 => Outcome::Replace(list(message)),
            _ => Outcome::Failed(text()),
        })
    }
}

impl aggregate::Guest for ScriptedGuest {
    fn select(candidates: Vec<Candidate>) -> Vec<bool> {
        use_the_registry();
        answers(candidates.len(), flag)
    }

    fn aggregate(_: aggregate::Interval, _: Columns) -> Results {
        use_the_registry();
        results()
    }

    fn retire(_: Vec<u32>) {
        use_the_registry();
    }
}

impl collect::Guest for ScriptedGuest {
    fn collect(_: i64) -> collect::Round {
        use_the_registry();
        collect::Round { results: results(), failure: flag().then(text), baseline: flag() }
    }
}

#[cfg(target_family = "wasm")]
const _: () = {
    ccrt_guest::bindings::lifecycle::export_lifecycle!(ScriptedGuest);
    ccrt_guest::bindings::plan::export_plan!(ScriptedGuest);
    ccrt_guest::bindings::numbers::export_numbers!(ScriptedGuest);
    ccrt_guest::bindings::messages::export_messages!(ScriptedGuest);
    ccrt_guest::bindings::aggregate::export_aggregate!(ScriptedGuest);
    ccrt_guest::bindings::collect::export_collect!(ScriptedGuest);
};
