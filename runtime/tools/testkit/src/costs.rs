//! Measures what a message costs on each path through a processor, and finds the series that take the slow one.
//!
//! A *processor* is a guest (a running WebAssembly module) that changes messages. On the *slow path*, a message crosses
//! the sandbox with all its text. A *scenario* is a loaded test case, and a *round* is one interval of its input.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use ccrt_message::{Message, Number, ValueRef};
use ccrt_sandbox::Module;

use crate::harness::GuestHarness;
use crate::report::{SLOW_PATH, TestReport};
use crate::scenario::TestScenario;

/// The number of messages in a measured batch, which is about what one node sends in one interval.
const BATCH_MESSAGES: usize = 256;

/// The number of batches that are measured for each path. Their median counts.
const MEASURED_BATCHES: usize = 5;

/// Adds to the report the time that a message of the scenario takes on each path, with the host's share. Of several
/// scenarios' times, the report keeps the highest.
pub(crate) fn measure(module: &Module, scenario: &TestScenario, report: &mut TestReport) -> Result<()> {
    let mut harness = GuestHarness::start(module, scenario)?;
    let messages: Vec<_> = scenario.messages().cloned().collect();
    // Only after many times and values does it show that a guest makes a new series for each.
    let warm_up_count = messages.len().max(BATCH_MESSAGES * MEASURED_BATCHES);
    let mut warm_up = repeat_in_round(&messages, warm_up_count, scenario, 0);
    for (position, message) in warm_up.iter_mut().enumerate() {
        raise_value(message, position / messages.len());
    }
    harness.run_round(scenario, 0, &warm_up, BATCH_MESSAGES)?;
    report.plans_each_series = harness.plans_each_series();

    let mut messages_by_path = BTreeMap::<&str, Vec<Message>>::new();
    for message in messages {
        let Some(mut path) = harness.tier_name(message.series()) else { continue };
        if let Some(cause) = harness.slow_path_cause(message.series()) {
            report.slow_series.insert(message.series().to_string(), cause);
            path = SLOW_PATH;
        }
        messages_by_path.entry(path).or_default().push(message);
    }

    let mut round = 0;
    for (path, messages) in messages_by_path {
        let mut durations = Vec::new();
        for _ in 0..MEASURED_BATCHES {
            round += 1;
            let before = harness.processing_time();
            harness.run_round(
                scenario,
                round,
                &repeat_in_round(&messages, BATCH_MESSAGES, scenario, round),
                BATCH_MESSAGES,
            )?;
            durations.push(harness.processing_time() - before);
        }
        durations.sort();
        let median: Duration = durations[MEASURED_BATCHES / 2];
        let highest = report.cost_by_path.entry(path).or_default();
        *highest = (median / BATCH_MESSAGES as u32).max(*highest);
    }
    Ok(())
}

/// Returns `count` messages that cycle through `messages`, with timestamps that are spread over a round.
fn repeat_in_round(messages: &[Message], count: usize, scenario: &TestScenario, round: usize) -> Vec<Message> {
    let spacing = scenario.interval / count as i64;
    let mut repeated: Vec<_> = messages.iter().cycle().take(count).cloned().collect();
    for (position, message) in (0..).zip(&mut repeated) {
        message.time = scenario.round_start(round).saturating_add(spacing * position);
    }
    repeated
}

/// Adds `amount` to the value of a message whose only field is a number.
fn raise_value(message: &mut Message, amount: usize) {
    if message.series().number_type().is_none() {
        return;
    }
    let raised = match message.values().next() {
        Some(ValueRef::Number(Number::Float(value))) => Number::Float(value + amount as f64),
        Some(ValueRef::Number(Number::Int(value))) => Number::Int(value.saturating_add(amount as i64)),
        Some(ValueRef::Number(Number::Uint(value))) => Number::Uint(value.saturating_add(amount as u64)),
        _ => return,
    };
    *message = Message::number(message.series().clone(), message.time, raised);
}
