//! The source `cpu`. With hundreds of cores it has thousands of events, so it declares its series.

use std::collections::BTreeMap;

use ccrt_guest::{Declared, files};
use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::states::States;
use crate::{Configured, Outcome, Source};

const STATES: [&str; 7] = ["user", "nice", "system", "idle", "iowait", "irqhard", "irqsoft"];
const IDLE: usize = 3;
const IOWAIT: usize = 4;

struct Cpu {
    per_core: bool,
    per_state: bool,
    usage_states: States,
    /// By number. The whole machine has none.
    cores: BTreeMap<Option<u32>, Core>,
}

struct Core {
    ticks: [u64; STATES.len()],
    usage: Option<Declared>,
    states: Vec<Declared>,
    seen: bool,
}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    let per_core = keys.flag("per-core")?;
    let per_state = keys.flag("per-state")?;
    // Solanum's own example has this key, which does nothing there either.
    keys.get("detailed");
    Ok(Box::new(Cpu { per_core, per_state, usage_states: States::read(keys, "usage-states")?, cores: BTreeMap::new() }))
}

/// The counts that a line has after its name. This is most of the source's work, hence by hand.
fn ticks(line: &str) -> [u64; STATES.len()] {
    let mut ticks = [0u64; STATES.len()];
    let mut rest = line.as_bytes();
    for count in &mut ticks {
        rest = rest.trim_ascii_start();
        while let [digit @ b'0'..=b'9', after @ ..] = rest {
            *count = count.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            rest = after;
        }
    }
    ticks
}

impl Source for Cpu {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let text = files::read_text("/proc/stat")?;
        if self.cores.is_empty() {
            events.results.mark_baseline();
        }
        for (number, line) in text.lines().map_while(|line| line.strip_prefix("cpu")?.split_once(' ')) {
            let number = number.parse().ok();
            let ticks = ticks(line);
            if number.is_some() && !self.per_core {
                break;
            }
            let Some(core) = self.cores.get_mut(&number) else {
                self.cores.insert(number, Core::new(number, ticks, self.per_state, events)?);
                continue;
            };
            let Some(shares) = core.advance(ticks) else { continue };
            let usage = 1.0 - shares[IDLE];
            match &core.usage {
                Some(series) => events.results.sample(series, usage),
                None => events.push(Event::new("cpu usage", usage).state(self.usage_states.over(usage))),
            }
            for (series, share) in core.states.iter().zip(shares) {
                events.results.sample(series, share);
            }
        }
        self.cores.retain(|_, core| std::mem::take(&mut core.seen));
        if self.cores.is_empty() { Err("/proc/stat has no line for a CPU".into()) } else { Ok(()) }
    }
}

impl Core {
    fn new(
        number: Option<u32>,
        ticks: [u64; STATES.len()],
        per_state: bool,
        events: &Events<'_>,
    ) -> Result<Self, String> {
        let event = |what: &str| match number {
            Some(number) => Event::new(format!("cpu core {what}"), 0.0).with("core", &format!("cpu{number}")),
            None => Event::new(format!("cpu {what}"), 0.0),
        };
        let states = STATES.iter().filter(|_| per_state).map(|state| events.declare(event("state").state(state)));
        let usage = number.map(|_| events.declare(event("usage"))).transpose()?;
        Ok(Self { ticks, usage, states: states.collect::<Result<_, _>>()?, seen: true })
    }

    /// Each state's share of the time since the last call. Nothing after a reset, or without a tick.
    fn advance(&mut self, ticks: [u64; STATES.len()]) -> Option<[f64; STATES.len()]> {
        let before = std::mem::replace(&mut self.ticks, ticks);
        self.seen = true;
        // The kernel may move time from iowait back to idle.
        let was_reset = (0..STATES.len()).any(|state| state != IOWAIT && ticks[state] < before[state]);
        let spent: [f64; STATES.len()] = std::array::from_fn(|state| ticks[state].saturating_sub(before[state]) as f64);
        let total: f64 = spent.iter().sum();
        (!was_reset && total > 0.0).then(|| spent.map(|spent| spent / total))
    }
}
