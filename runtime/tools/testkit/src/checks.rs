//! Checks the properties that any processor or aggregator must have, whatever its cases expect.
//!
//! Processors and aggregators are kinds of *guest* (a running WebAssembly module). A guest's *plan* is its decision
//! for a whole series, such as "drop". A *scenario* is a case's settings and input, divided into *rounds*
//! (simulated intervals).

use anyhow::{Context, Result, bail, ensure};
use ccrt_message::{Message, Number, Series, SeriesBuilder, Value};
use ccrt_sandbox::{GuestKind, Module};

use crate::compare::diff_messages;
use crate::harness::{GuestHarness, WHOLE_ROUND};
use crate::lines::parse_messages;
use crate::report::TestReport;
use crate::scenario::TestScenario;

/// The number of a case's own series that are also sent with awkward values.
const MAX_VARIED_SERIES: usize = 20;

/// The offsets from the start at which each awkward value is sent, in nanoseconds. Time stands still, goes
/// back, and leaps ahead.
const AWKWARD_TIME_OFFSETS: [i64; 4] = [0, 0, -1, 1 << 60];

const AWKWARD_BATCH_SIZE: usize = 16;

/// Valid messages that a guest's author is unlikely to have thought of.
const AWKWARD_LINES: &str = r#"
bare value=1
reboot,type=node event=""
kernel,type=node log="line one\nline \"two\" \\"
fan,method=PUT control="3000"
no_value used=1,free=2u,up=true,note="x"
odd\ name\,é😀,a\=b=c\,d\ e,__proto__=x,meta.unit=°C value=-0.0
cpu_user,type=hwthread,type-id=none value=1
cpu_user,type=hwthread,type-id=4294967296 value=1
old value=1 -1
"#;

/// A check of one property that all guests of some kinds must have. It runs with the scenario of each case.
struct GeneralCheck {
    name: &'static str,
    /// The kinds of guest that must have the property.
    kinds: &'static [GuestKind],
    check: fn(&Module, &TestScenario) -> Result<()>,
}

const GENERAL_CHECKS: [GeneralCheck; 3] = [
    GeneralCheck {
        name: "the plan is repeatable",
        kinds: &[GuestKind::Processor, GuestKind::Aggregator],
        check: plan_is_repeatable,
    },
    GeneralCheck {
        name: "the result doesn't depend on batch size",
        kinds: &[GuestKind::Processor],
        check: batch_size_is_irrelevant,
    },
    GeneralCheck {
        name: "awkward messages don't trap",
        kinds: &[GuestKind::Processor, GuestKind::Aggregator],
        check: survives_awkward_messages,
    },
];

/// Runs each check that applies to at least one of the scenarios, and adds its result to the report.
pub(crate) fn run(module: &Module, scenarios: &[TestScenario], report: &mut TestReport) {
    for GeneralCheck { name, kinds, check } in GENERAL_CHECKS {
        let applicable: Vec<_> = scenarios.iter().filter(|scenario| kinds.contains(&scenario.kind)).collect();
        if applicable.is_empty() {
            continue;
        }

        report.run_check(name, || {
            for scenario in applicable {
                check(module, scenario).with_context(|| format!("with the settings of {}", scenario.settings.name))?;
            }
            Ok(())
        });
    }

    let is_stateless =
        |scenario: &&TestScenario| GuestHarness::start(module, scenario).is_ok_and(|harness| harness.is_stateless());
    let stateless: Vec<_> = scenarios.iter().filter(is_stateless).collect();
    if !stateless.is_empty() {
        report.run_check("it is stateless, as it declares", || {
            for scenario in stateless {
                earlier_samples_are_irrelevant(module, scenario)?;
            }
            Ok(())
        });
    }
}

/// Checks that each sample that goes to a handler has the same results when it comes again, after all the others.
fn earlier_samples_are_irrelevant(module: &Module, scenario: &TestScenario) -> Result<()> {
    let mut harness = GuestHarness::start(module, scenario)?;
    let mut first_results = Vec::new();
    for message in input_or_awkward_messages(scenario)? {
        let results = harness.run_round(scenario, 0, std::slice::from_ref(&message), WHOLE_ROUND)?;
        if harness.tier_name(message.series()) == Some("numbers") {
            first_results.push((message, results));
        }
    }

    for (message, expected) in first_results.into_iter().rev() {
        let actual = harness.run_round(scenario, 0, std::slice::from_ref(&message), WHOLE_ROUND)?;
        let tolerance = 0.0;
        if let Some(diff) = diff_messages(&expected, &actual, tolerance) {
            let series = message.series();
            bail!(
                "a sample of {series} gives another result the second time, so series mustn't share its plan\n{diff}"
            );
        }
    }
    Ok(())
}

/// Returns the scenario's input, or the awkward messages if it has no input.
pub(crate) fn input_or_awkward_messages(scenario: &TestScenario) -> Result<Vec<Message>> {
    let messages: Vec<_> = scenario.messages().cloned().collect();
    if messages.is_empty() { awkward_messages(scenario) } else { Ok(messages) }
}

fn awkward_messages(scenario: &TestScenario) -> Result<Vec<Message>> {
    Ok(parse_messages(AWKWARD_LINES.as_bytes(), scenario.start)?)
}

/// Checks that the guest decides the same about a series when it is asked again: much later, in another
/// order, and after it has seen other series.
fn plan_is_repeatable(module: &Module, scenario: &TestScenario) -> Result<()> {
    let mut harness = GuestHarness::start(module, scenario)?;
    let mut messages = input_or_awkward_messages(scenario)?;
    let all_series: Vec<Series> = messages.iter().map(|message| message.series().clone()).collect();

    let mut previous_plans = Vec::new();
    for attempt in 0..3 {
        // A multiple of the number of rounds has the mocks of the first round. The factor 1000 makes it much later.
        let round_index = attempt * scenario.rounds.len() * 1000;
        harness.run_round(scenario, round_index, &messages, WHOLE_ROUND)?;

        let plans: Vec<_> = all_series.iter().map(|series| harness.describe_plan(series)).collect();
        for ((series, previous), current) in all_series.iter().zip(&previous_plans).zip(&plans) {
            if let Some(previous) = previous
                && let Some(current) = current
            {
                ensure!(previous == current, "{series} first got the plan: {previous}\nand later: {current}");
            }
        }
        previous_plans = plans;

        messages.reverse();
        // The second call finds every series idle, so the next attempt must plan each of them anew.
        harness.retire_idle_series();
        harness.retire_idle_series();
    }
    Ok(())
}

/// Checks that a processor's output is the same however its input is cut into batches.
fn batch_size_is_irrelevant(module: &Module, scenario: &TestScenario) -> Result<()> {
    let mut scenario = scenario.clone();
    if scenario.messages().next().is_none() {
        scenario.rounds[0].messages = awkward_messages(&scenario)?;
    }

    let mut baseline = GuestHarness::start(module, &scenario)?;
    let expected = baseline.run_all_rounds(&scenario, WHOLE_ROUND)?;
    // A fault makes the guest lose its state, at a point that does depend on the size of the batch.
    if baseline.statistics().faults > 0 {
        return Ok(());
    }

    for batch_size in [1, 3] {
        let actual = GuestHarness::start(module, &scenario)?.run_all_rounds(&scenario, batch_size)?;
        let tolerance = 0.0;
        if let Some(diff) = diff_messages(&expected, &actual, tolerance) {
            bail!("batches of {batch_size} give another result than one batch does\n{diff}");
        }
    }
    Ok(())
}

/// Checks that the guest neither traps nor raises an exception on the awkward messages, or on awkward
/// variants of the case's own series.
fn survives_awkward_messages(module: &Module, scenario: &TestScenario) -> Result<()> {
    let mut messages = awkward_messages(scenario)?;
    for series in first_distinct_series(scenario) {
        messages.extend(awkward_variants(series, scenario.start)?);
    }

    let mut harness = GuestHarness::start(module, scenario)?;
    // Round 0 sends the messages, and round 1 follows without input.
    harness.run_round(scenario, 0, &messages, AWKWARD_BATCH_SIZE)?;
    harness.run_round(scenario, 1, &[], AWKWARD_BATCH_SIZE)?;

    let statistics = harness.statistics();
    // The SDKs of languages with exceptions catch them, and count them under this name.
    let exceptions = statistics.counters.get("uncaught_exceptions").unwrap_or(&0);
    let crashes = statistics.faults + exceptions;
    if crashes > 0 {
        bail!(harness.append_guest_log(&format!("the guest trapped or raised an exception {crashes} time(s)")));
    }
    Ok(())
}

/// Returns the first [`MAX_VARIED_SERIES`] different series of the scenario's input.
fn first_distinct_series(scenario: &TestScenario) -> Vec<&Series> {
    let mut distinct = Vec::new();
    for series in scenario.messages().map(Message::series) {
        if distinct.len() < MAX_VARIED_SERIES && !distinct.contains(&series) {
            distinct.push(series);
        }
    }
    distinct
}

/// Returns messages of `series` with extreme values of every type at awkward times, and one without any tags.
fn awkward_variants(series: &Series, start: i64) -> Result<Vec<Message>> {
    let field_key = series.fields().next().map_or("value", |(key, _)| key);
    let mut builder = SeriesBuilder::default();
    let mut messages = Vec::new();

    for value in awkward_values() {
        for offset in AWKWARD_TIME_OFFSETS {
            let fields = vec![(field_key.into(), value.clone())];
            messages.push(Message::with_fields(builder.start_from(series), fields, start.saturating_add(offset))?);
        }
    }

    let fields = vec![(field_key.into(), Value::Number(Number::Float(0.0)))];
    messages.push(Message::with_fields(builder.start(series.name()), fields, start)?);
    Ok(messages)
}

fn awkward_values() -> Vec<Value> {
    let mut numbers = Vec::new();
    numbers.extend([0.0, -1.0, f64::MAX, f64::MIN_POSITIVE].map(Number::Float));
    numbers.extend([i64::MAX, i64::MIN, 0].map(Number::Int));
    numbers.extend([Number::Uint(u64::MAX), Number::Uint(0), Number::Bool(true)]);

    let texts = [String::new(), "x".repeat(50_000)];
    numbers.into_iter().map(Value::Number).chain(texts.map(Value::Text)).collect()
}
