//! The source `cpu`. With hundreds of cores it has thousands of events, so it declares each series to the agent once,
//! and then sends only values.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event. A round is one call of a source.

use std::collections::BTreeMap;

use ccrt_guest::{Declared, files};
use ccrt_settings::SettingKeys;

use crate::event::{EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};
use crate::states::StateThresholds;

/// Solanum's names for the first columns of a CPU's line in `/proc/stat`.
const CPU_STATES: [&str; 7] = ["user", "nice", "system", "idle", "iowait", "irqhard", "irqsoft"];
const IDLE_INDEX: usize = 3;
const IOWAIT_INDEX: usize = 4;

/// The clock ticks that a CPU has spent in each of the [`CPU_STATES`] since boot.
type CpuStateTicks = [u64; CPU_STATES.len()];

/// The source `cpu`, which reports the share of time in which the CPUs were busy, from `/proc/stat`.
struct CpuUsageSource {
    /// True if each core is reported besides the whole machine.
    per_core: bool,
    /// True if the share of each of the [`CPU_STATES`] is reported besides the usage.
    per_state: bool,
    /// The thresholds that give the whole machine's usage a state such as `warning`.
    usage_states: StateThresholds,
    /// The CPUs of the previous round by number. `None` is the key for the whole machine.
    cpus: BTreeMap<Option<u32>, TrackedCpu>,
}

/// The previous reading and the declared series of one core, or of the whole machine.
struct TrackedCpu {
    ticks: CpuStateTicks,
    /// The series for a core's usage. The whole machine has `None`, since its event's tag `state`
    /// changes with the usage.
    usage_series: Option<Declared>,
    /// A series for each of the [`CPU_STATES`], or none without the configuration key `per-state`.
    state_series: Vec<Declared>,
    /// True if `/proc/stat` has listed the CPU in the current round.
    is_listed: bool,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let per_core = keys.flag("per-core")?;
    let per_state = keys.flag("per-state")?;
    // Solanum's own example has this key, which does nothing there either.
    keys.ignore("detailed");
    let usage_states = StateThresholds::read(keys, "usage-states")?;
    Ok(Box::new(CpuUsageSource { per_core, per_state, usage_states, cpus: BTreeMap::new() }))
}

/// Parses the counts that follow a CPU's name. Missing counts are 0. This is most of the source's
/// work, so it is written by hand.
fn parse_ticks(counts: &str) -> CpuStateTicks {
    let mut ticks: CpuStateTicks = [0; CPU_STATES.len()];
    let mut rest = counts.as_bytes();
    for count in &mut ticks {
        rest = rest.trim_ascii_start();
        while let [digit @ b'0'..=b'9', after @ ..] = rest {
            *count = count.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            rest = after;
        }
    }
    ticks
}

impl SolanumSource for CpuUsageSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let text = files::read_text("/proc/stat")?;
        if self.cpus.is_empty() {
            events.results.mark_baseline();
        }

        // The file starts with the line `cpu` for the whole machine, and then has `cpu0` and so on.
        for (number, counts) in text.lines().map_while(|line| line.strip_prefix("cpu")?.split_once(' ')) {
            let number = number.parse().ok();
            if number.is_some() && !self.per_core {
                break;
            }
            let ticks = parse_ticks(counts);
            match self.cpus.get_mut(&number) {
                Some(cpu) => cpu.report(ticks, &self.usage_states, events),
                None => {
                    self.cpus.insert(number, TrackedCpu::new(number, ticks, self.per_state, events)?);
                }
            }
        }

        // This forgets the CPUs that have gone offline, and clears the mark of the others.
        self.cpus.retain(|_, cpu| std::mem::take(&mut cpu.is_listed));
        if self.cpus.is_empty() {
            return Err("/proc/stat has no line for a CPU".into());
        }
        Ok(())
    }
}

impl TrackedCpu {
    /// Declares the series of the core with this number, or of the whole machine for `None`.
    fn new(
        number: Option<u32>,
        ticks: CpuStateTicks,
        per_state: bool,
        events: &EventWriter<'_>,
    ) -> Result<Self, String> {
        let event = |what: &str| match number {
            Some(number) => {
                SolanumEvent::new(format!("cpu core {what}"), 0.0).with_attribute("core", &format!("cpu{number}"))
            }
            None => SolanumEvent::new(format!("cpu {what}"), 0.0),
        };

        let usage_series = if number.is_some() { Some(events.declare(event("usage"))?) } else { None };
        let mut state_series = Vec::new();
        if per_state {
            for state in CPU_STATES {
                state_series.push(events.declare(event("state").with_state(state))?);
            }
        }
        Ok(Self { ticks, usage_series, state_series, is_listed: true })
    }

    /// Takes a new reading, and writes the events for the time since the previous one.
    fn report(&mut self, ticks: CpuStateTicks, usage_states: &StateThresholds, events: &mut EventWriter<'_>) {
        self.is_listed = true;
        let previous = std::mem::replace(&mut self.ticks, ticks);
        let Some(shares) = state_shares(&previous, &ticks) else { return };

        let usage = 1.0 - shares[IDLE_INDEX];
        match &self.usage_series {
            Some(series) => events.results.sample(series, usage),
            None => {
                events.push(SolanumEvent::new("cpu usage", usage).with_state(usage_states.state_at_or_above(usage)))
            }
        }
        for (series, share) in self.state_series.iter().zip(shares) {
            events.results.sample(series, share);
        }
    }
}

/// Returns each state's share, from 0 to 1, of the time between two readings. Returns `None` if
/// the counters were reset, or if no tick has passed.
fn state_shares(previous: &CpuStateTicks, current: &CpuStateTicks) -> Option<[f64; CPU_STATES.len()]> {
    // The kernel may move time from iowait back to idle, which is no reset.
    let was_reset = (0..CPU_STATES.len()).any(|state| state != IOWAIT_INDEX && current[state] < previous[state]);
    let spent: [f64; CPU_STATES.len()] =
        std::array::from_fn(|state| current[state].saturating_sub(previous[state]) as f64);
    let total: f64 = spent.iter().sum();
    if was_reset || total == 0.0 {
        return None;
    }
    Some(spent.map(|ticks| ticks / total))
}
