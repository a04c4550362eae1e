//! What must hold for any processor or aggregator, whatever its cases expect.

use anyhow::{Result, bail, ensure};
use ccrt_message::{Message, Number, Series, SeriesBuilder, Value};
use ccrt_sandbox::{GuestKind, Module};

use crate::TestReport;
use crate::compare::{difference, parse};
use crate::script::Script;
use crate::stage::Stage;

/// How many of a case's series get awkward values.
const MAX_VARIED_SERIES: usize = 20;

const AWKWARD: &str = r#"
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

pub(crate) fn run(module: &Module, scripts: &[Script], report: &mut TestReport) {
    type Check = fn(&Module, &Script) -> Result<()>;
    let checks: [(&str, Check, &[GuestKind]); 3] = [
        ("the plan is repeatable", plan_is_repeatable, &[GuestKind::Processor, GuestKind::Aggregator]),
        ("the result doesn't depend on batch size", batch_size_is_irrelevant, &[GuestKind::Processor]),
        ("awkward messages don't trap", survives_awkward_messages, &[GuestKind::Processor, GuestKind::Aggregator]),
    ];
    for (name, check, kinds) in checks {
        let mut scripts = scripts.iter().filter(|script| kinds.contains(&script.kind)).peekable();
        if scripts.peek().is_some() {
            let on_case = |script: &Script| {
                check(module, script)
                    .map_err(|error| error.context(format!("with the settings of {}", script.settings.name)))
            };
            report.add_check(name, || scripts.try_for_each(on_case));
        }
    }
}

/// The script's messages, or for want of any, ours.
pub(crate) fn messages_or_awkward(script: &Script) -> Result<Vec<Message>> {
    let messages: Vec<_> = script.messages().cloned().collect();
    if messages.is_empty() { Ok(parse(AWKWARD.as_bytes(), script.start)?) } else { Ok(messages) }
}

/// Asks again later, in another order, and after the guest has seen other things.
fn plan_is_repeatable(module: &Module, script: &Script) -> Result<()> {
    let mut stage = Stage::new(module, script)?;
    let mut messages = messages_or_awkward(script)?;
    let series: Vec<Series> = messages.iter().map(|message| message.series().clone()).collect();
    let mut first = Vec::new();
    for attempt in 0..3 {
        stage.round(script, attempt * script.rounds.len() * 1000, &messages, usize::MAX)?;
        let plans: Vec<_> = series.iter().map(|series| stage.plan(series)).collect();
        for ((series, first), now) in series.iter().zip(&first).zip(&plans) {
            if let (Some(first), Some(now)) = (first, now) {
                ensure!(first == now, "{series} first got the plan: {first}\nand later: {now}");
            }
        }
        first = plans;
        messages.reverse();
        for _ in 0..2 {
            stage.retire_idle();
        }
    }
    Ok(())
}

fn batch_size_is_irrelevant(module: &Module, script: &Script) -> Result<()> {
    let mut script = script.clone();
    if script.messages().next().is_none() {
        script.rounds[0].messages = messages_or_awkward(&script)?;
    }
    let mut whole = Stage::new(module, &script)?;
    let expected = whole.play(&script, usize::MAX)?;
    // After a fault the guest has lost its state, at a point that does depend on the batch.
    for size in [1, 3].into_iter().filter(|_| whole.statistics().faults == 0) {
        if let Some(difference) = difference(&expected, &Stage::new(module, &script)?.play(&script, size)?, 0.0) {
            bail!("batches of {size} give another result than one batch does\n{difference}");
        }
    }
    Ok(())
}

/// The case's own series too, with extreme values, other types, and without their tags.
fn survives_awkward_messages(module: &Module, script: &Script) -> Result<()> {
    let numbers = [0.0, -1.0, f64::MAX, f64::MIN_POSITIVE]
        .map(Number::Float)
        .into_iter()
        .chain([i64::MAX, i64::MIN, 0].map(Number::Int));
    let numbers = numbers.chain([Number::Uint(u64::MAX), Number::Uint(0), Number::Bool(true)]);
    let values: Vec<_> =
        numbers.map(Value::Number).chain([String::new(), "x".repeat(50_000)].map(Value::Text)).collect();
    let mut messages = parse(AWKWARD.as_bytes(), script.start)?;
    let mut varied = Vec::new();
    for series in script.messages().map(Message::series) {
        if varied.len() == MAX_VARIED_SERIES || varied.contains(&series) {
            continue;
        }
        varied.push(series);
        let key = series.fields().next().map_or("value", |field| field.0);
        let mut builder = SeriesBuilder::default();
        // Time stands still, goes back, and leaps.
        for (value, offset) in values.iter().flat_map(|value| [0, 0, -1, 1 << 60].map(|offset| (value, offset))) {
            messages.push(Message::with_fields(
                builder.start_from(series),
                vec![(key.into(), value.clone())],
                script.start.saturating_add(offset),
            )?);
        }
        messages.push(Message::with_fields(
            builder.start(series.name()),
            vec![(key.into(), values[0].clone())],
            script.start,
        )?);
    }
    let mut stage = Stage::new(module, script)?;
    stage.round(script, 0, &messages, 16)?;
    stage.round(script, 1, &[], 16)?;
    // The SDKs of languages with exceptions catch them, and count them under this name.
    let statistics = stage.statistics();
    let crashes = statistics.faults + statistics.counters.get("uncaught_exceptions").unwrap_or(&0);
    ensure!(crashes == 0, stage.with_log(format!("the guest trapped or raised an exception {crashes} time(s)")));
    Ok(())
}
