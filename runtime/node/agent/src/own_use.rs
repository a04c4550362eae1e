//! The collector `self`: what the agent uses, and what becomes of its messages.

use ccrt_collectors::{CollectError, Collector, CollectorRound};
use ccrt_config::{ConfigError, ObjectReader};
use ccrt_message::{Message, Number, SeriesBuilder};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::{TimeVal, TimeValLike};

use crate::PartKind;
use crate::inlet::Inlet;

struct OwnUse {
    /// The options `read_mem_stats`, `read_goroutines` and `read_rusage`.
    reads_heap: bool,
    reads_threads: bool,
    reads_rusage: bool,
    reads_agent: bool,
    /// Without one, there is no running agent to ask.
    inlet: Option<Inlet>,
}

pub(crate) fn configure(
    mut options: ObjectReader<'_>,
    inlet: Option<&Inlet>,
) -> Result<Box<dyn Collector>, ConfigError> {
    // A count of Go's calls into C has no counterpart here.
    options.optional::<bool>("read_cgo_calls")?;
    let collector = OwnUse {
        reads_heap: options.or_default("read_mem_stats")?,
        reads_threads: options.or_default("read_goroutines")?,
        reads_rusage: options.or_default("read_rusage")?,
        reads_agent: options.optional("read_agent_stats")?.unwrap_or(true),
        inlet: inlet.cloned(),
    };
    options.finish();
    Ok(Box::new(collector))
}

fn push(round: &mut CollectorRound, name: &str, tags: &[(&str, &str)], unit: Option<&str>, value: Number) {
    let mut builder = SeriesBuilder::new(name);
    builder
        .tag("type", "node")
        .meta("source", "SelfCollector")
        .meta("group", "Self")
        .field("value", value.value_type());
    tags.iter().fold(&mut builder, |builder, (key, value)| builder.tag(key, value));
    unit.map(|unit| builder.meta("unit", unit));
    round.messages.extend(builder.build().map(|series| Message::number(series, round.time, value)));
}

fn signed(count: u64) -> Number {
    Number::Int(count.try_into().unwrap_or(i64::MAX))
}

impl Collector for OwnUse {
    fn collect(&mut self, round: &mut CollectorRound) -> Result<(), CollectError> {
        if let Some(status) = self.inlet.as_ref().filter(|_| self.reads_agent).and_then(Inlet::status) {
            for part in &status.parts {
                let kind = part.kind.to_string();
                let tags = [("stype", kind.as_str()), ("stype-id", &part.name)];
                let tags = if part.kind == PartKind::Router { &[][..] } else { &tags };
                for (key, count, _) in part.readings() {
                    let (unit, value) = match key {
                        "time" => (Some("seconds"), Number::Float(count as f64 / 1e9)),
                        _ => (key.ends_with("_bytes").then_some("bytes"), signed(count)),
                    };
                    push(round, &format!("ccrt_{kind}_{key}"), tags, unit, value);
                }
            }
        }
        self.read_resources(round)
    }

    /// The router isn't running yet.
    fn probe(&mut self) -> Result<(), CollectError> {
        self.read_resources(&mut CollectorRound::now())
    }
}

impl OwnUse {
    fn read_resources(&self, round: &mut CollectorRound) -> Result<(), CollectError> {
        let usage = getrusage(UsageWho::RUSAGE_SELF).map_err(|error| CollectError(format!("getrusage: {error}")))?;
        let seconds = |time: TimeVal| Number::Float(time.num_microseconds() as f64 / 1e6);
        if self.reads_rusage {
            push(round, "rusage_user_time", &[], Some("seconds"), seconds(usage.user_time()));
            push(round, "rusage_system_time", &[], Some("seconds"), seconds(usage.system_time()));
            let counts = [
                ("rusage_vol_ctx_switch", usage.voluntary_context_switches()),
                ("rusage_invol_ctx_switch", usage.involuntary_context_switches()),
                ("rusage_signals", usage.signals()),
                ("rusage_major_pgfaults", usage.major_page_faults()),
                ("rusage_minor_pgfaults", usage.minor_page_faults()),
            ];
            for (name, count) in counts {
                push(round, name, &[], None, Number::Int(count));
            }
        }
        let status = std::fs::read_to_string("/proc/self/status")
            .map_err(|error| CollectError(format!("/proc/self/status: {error}")))?;
        let entry = |key| {
            let words = status.lines().find_map(|line| line.strip_prefix(key));
            words.and_then(|words| words.split_whitespace().next()?.parse::<u64>().ok()).unwrap_or(0)
        };
        if self.reads_heap {
            for name in ["heap_alloc", "heap_inuse", "heap_sys"] {
                push(round, name, &[], Some("Bytes"), Number::Uint(entry("RssAnon:") << 10));
            }
        }
        if self.reads_threads {
            push(round, "num_goroutines", &[], None, signed(entry("Threads:")));
        }
        if self.reads_agent {
            push(round, "ccrt_cpu_time", &[], Some("seconds"), seconds(usage.user_time() + usage.system_time()));
            push(round, "ccrt_memory_bytes", &[], Some("bytes"), signed(entry("VmRSS:") << 10));
        }
        Ok(())
    }
}
