//! A WebAssembly processor that misbehaves on request, to test that the host contains its faults. It uses the
//! generated bindings without the SDK.
//!
//! A series with the tag `fault=WHAT` has that fault, in the tier that its tag `tier` names
//! (`numbers` by default). Every other message gets the tag `seen=yes`.
//!
//! A tier is the way in which a series passes a processor: by a `plan` that the host applies alone, as rows of
//! `numbers`, or as whole `messages`. The host retires a series' id when it forgets that series.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Duration;

use ccrt_guest::bindings::ccrt::guest::{registry, types::Columns};
use ccrt_guest::bindings::lifecycle::exports::ccrt::guest::lifecycle;
use ccrt_guest::bindings::messages::exports::ccrt::guest::messages;
use ccrt_guest::bindings::numbers::exports::ccrt::guest::numbers;
use ccrt_guest::bindings::plan::exports::ccrt::guest::plan;
use ccrt_guest::{Edit, Message, Outcome, Problem, Series, ValueType};

/// The processor that commits the faults which its input asks for.
pub struct FaultyProcessor;

/// The fault to commit on the samples of one series in the tier `numbers`, and the output series for those samples.
#[derive(Clone)]
struct FaultySeries {
    /// The value of the series' tag `fault`, or empty text for a sound series.
    fault: String,
    /// The id of the series to which its samples go.
    target: u32,
}

thread_local! {
    /// The series in the tier `numbers`, by id.
    static NUMERIC_SERIES: RefCell<BTreeMap<u32, FaultySeries>> = RefCell::default();
}

/// Recurses until the stack overflows, in a way that the compiler can't turn into a loop.
fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

/// Commits one of the faults that are the same in every tier. Any other name does nothing.
fn misbehave(fault: &str) {
    match fault {
        "trap" => std::process::abort(),
        "panic" => assert_eq!(fault, "fine", "the guest gives up"),
        "exit" => std::process::exit(0),
        "loop" => while black_box(true) {},
        "sleep" => std::thread::sleep(Duration::from_secs(3600)),
        "stack" => drop(recurse(0)),
        "memory" => {
            // This leaks up to 4 GiB, in pieces of 1 MiB.
            for _ in 0..4096 {
                std::mem::forget(black_box(vec![1u8; 1 << 20]));
            }
        }
        "leak" => std::mem::forget(black_box(vec![1u8; 1 << 20])),
        "drip" => std::mem::forget(black_box(vec![1u8; 24])),
        "chatter" => {
            for line in 0..10_000 {
                println!("chatter {line}\x1b[2J");
            }
        }
        "snoop" => {
            let reached = std::fs::read("/etc/passwd").is_ok() || std::fs::read_dir(".").is_ok();
            assert!(!reached && std::env::vars().count() == 0);
        }
        _ => {}
    }
}

impl lifecycle::Guest for FaultyProcessor {
    fn start(config: String) -> Result<Vec<Problem>, Problem> {
        let fault = config.trim_matches('"');
        misbehave(fault);
        if fault == "refuse" { Err(Problem::new("not this configuration")) } else { Ok(Vec::new()) }
    }
}

/// Plans one series. Only a series with `tier=plan` has its fault here.
fn decide(id: u32, series: &Series) -> plan::Decision {
    let fault = series.tag("fault").unwrap_or_default();
    let rewrite = |edits, scale| plan::Decision::Rewrite(plan::Rewrite { edits, scale });
    match series.tag("tier") {
        Some("messages") => plan::Decision::Messages,
        Some("plan") => match fault {
            "text" => rewrite(vec![Edit::tag("line", "a\nb")], None),
            "nan" => rewrite(Vec::new(), Some(plan::Scale { multiply: 1.0, divide: 0.0 })),
            "flood" => rewrite(vec![Edit::tag("long", "x".repeat(20 << 20))], None),
            // This plan depends on the clock, which a plan must not.
            "moody" if std::time::UNIX_EPOCH.elapsed().is_ok_and(|now| now.as_secs() > 1_700_000_100) => {
                plan::Decision::Drop
            }
            "failed" => plan::Decision::Failed("no plan".into()),
            _ => {
                misbehave(fault);
                rewrite(vec![Edit::tag("seen", "yes")], None)
            }
        },
        _ => {
            let target = registry::derive(id, &[Edit::tag("seen", "yes")]).unwrap_or(id);
            NUMERIC_SERIES.with_borrow_mut(|known| known.insert(id, FaultySeries { fault: fault.into(), target }));
            plan::Decision::Numbers
        }
    }
}

impl plan::Guest for FaultyProcessor {
    fn decide(candidates: Vec<plan::Candidate>) -> Vec<plan::Decision> {
        let mut decisions = Vec::new();
        for plan::Candidate { id, series } in &candidates {
            // The fault `count` gives the host fewer decisions than it has asked for.
            let is_omitted = series.tag("tier") == Some("plan") && series.tag("fault") == Some("count");
            if !is_omitted {
                decisions.push(decide(*id, series));
            }
        }
        decisions
    }
}

/// Declares ever more series, and returns the host's reason for refusing one.
fn declare_until_refused() -> Result<(), String> {
    for number in 0..u32::MAX {
        registry::declare(&Series::metric(format!("m{number}"), ValueType::Float))?;
    }
    Ok(())
}

impl numbers::Guest for FaultyProcessor {
    fn process(input: Columns) -> numbers::Output {
        let rows = Columns { ids: Vec::new(), times: Vec::new(), values: Vec::new() };
        let mut output = numbers::Output { rows, origins: Vec::new(), failures: Vec::new() };
        for (row, id) in (0..).zip(input.ids) {
            let FaultySeries { fault, mut target } = NUMERIC_SERIES.with_borrow(|known| known[&id].clone());
            let mut bits = input.values[row as usize];
            let mut copies = 1;
            let mut fail = |reason| output.failures.push(numbers::Failure { row, reason });
            match &*fault {
                "id" => target = 4_000_000_000,
                "nan" => bits = f64::NAN.to_bits(),
                "batch" => bits = (input.values.len() as f64).to_bits(),
                "fragile" => assert_ne!(bits, 0, "the guest can't take a zero"),
                "flood" => copies = 1_000_000,
                "count" => output.origins.push(row),
                "failed" => fail("no result".into()),
                "text" => {
                    if let Err(reason) = registry::derive(id, &[Edit::tag("path", "c:\\")]) {
                        fail(reason);
                    }
                }
                "series" => {
                    if let Err(reason) = declare_until_refused() {
                        fail(reason);
                    }
                }
                _ => misbehave(&fault),
            }
            output.rows.ids.extend(std::iter::repeat_n(target, copies));
            output.rows.times.extend(std::iter::repeat_n(input.times[row as usize], copies));
            output.rows.values.extend(std::iter::repeat_n(bits, copies));
            output.origins.extend(std::iter::repeat_n(row, copies));
        }
        output
    }

    fn retire(ids: Vec<u32>) {
        for id in ids {
            let removed = NUMERIC_SERIES.with_borrow_mut(|known| known.remove(&id));
            assert!(removed.is_some(), "the host retired an id that it never gave");
        }
    }
}

/// Returns the outcome for one message, or `None` to give the host too few outcomes.
fn process_message(message: Message) -> Option<Outcome> {
    match message.tag("fault").unwrap_or_default() {
        "count" => None,
        "failed" => Some(Outcome::Failed("no result".into())),
        "text" => Some(Outcome::Replace(vec![message.clone(), message.with_tag("empty", "")])),
        "nan" => Some(Outcome::Replace(vec![message.with_field("value", f64::INFINITY)])),
        "flood" => Some(Outcome::Replace(vec![message.with_field("text", "x".repeat(100_000)); 200])),
        fault => {
            misbehave(fault);
            Some(Outcome::Replace(vec![message.with_tag("seen", "yes")]))
        }
    }
}

impl messages::Guest for FaultyProcessor {
    fn process(input: Vec<Message>) -> Vec<Outcome> {
        input.into_iter().filter_map(process_message).collect()
    }
}

#[cfg(target_family = "wasm")]
const _: () = {
    ccrt_guest::bindings::lifecycle::export_lifecycle!(FaultyProcessor);
    ccrt_guest::bindings::plan::export_plan!(FaultyProcessor);
    ccrt_guest::bindings::numbers::export_numbers!(FaultyProcessor);
    ccrt_guest::bindings::messages::export_messages!(FaultyProcessor);
};
