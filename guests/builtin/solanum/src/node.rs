//! The sources `load`, `memory` and `uptime`, each of which reads one small file.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use ccrt_guest::files;
use ccrt_settings::SettingKeys;

use crate::event::{EventWriter, SolanumEvent};
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};
use crate::states::StateThresholds;
use crate::text::number_after_key;

const SECONDS_PER_DAY: u64 = 86_400;

/// The source `load`, which reports the load average and the numbers of processes.
struct LoadAverageSource {
    load_states: StateThresholds,
}

pub(crate) fn configure_load(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    Ok(Box::new(LoadAverageSource { load_states: StateThresholds::read(keys, "load-states")? }))
}

impl SolanumSource for LoadAverageSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        // The line has the form `0.20 0.18 0.12 1/80 11206`.
        let line = files::read_text("/proc/loadavg")?;
        let numbers: Vec<f64> = line.split([' ', '/']).map_while(|word| word.trim().parse().ok()).collect();
        let [load_1m, load_5m, load_15m, running, total, ..] = numbers[..] else {
            return Err("/proc/loadavg lacks a number".into());
        };

        let state = self.load_states.state_at_or_above(load_1m);
        let description = format!("Load averages: {load_1m:.2} 1m, {load_5m:.2} 5m, {load_15m:.2} 15m");
        events.push(SolanumEvent::new("process load", load_1m).with_state(state).with_description(description));
        events.push(SolanumEvent::new("process total", total as i64).with_description(line.trim()));
        events.push(SolanumEvent::new("process running", running as i64));
        Ok(())
    }
}

/// The source `memory`, which reports shares of the memory and of the swap space, from 0 to 1.
struct MemoryUsageSource {
    usage_states: StateThresholds,
    swap_states: StateThresholds,
}

pub(crate) fn configure_memory(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    Ok(Box::new(MemoryUsageSource {
        usage_states: StateThresholds::read(keys, "usage-states")?,
        swap_states: StateThresholds::read(keys, "swap-states")?,
    }))
}

impl SolanumSource for MemoryUsageSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let text = files::read_text("/proc/meminfo")?;
        let kib = |key| number_after_key(&text, key).unwrap_or(0) as f64;

        let total = kib("MemTotal");
        if total == 0.0 {
            return Err("/proc/meminfo lacks MemTotal".into());
        }
        let usage = (total - kib("MemFree") - kib("Buffers") - kib("Cached")).max(0.0) / total;
        let cached = (kib("Cached") + kib("SReclaimable") - kib("Shmem")).max(0.0) / total;
        events.push(SolanumEvent::new("memory usage", usage).with_state(self.usage_states.state_at_or_above(usage)));
        events.push(SolanumEvent::new("memory buffers", kib("Buffers") / total));
        events.push(SolanumEvent::new("memory cached", cached));

        let swap_total = kib("SwapTotal");
        if swap_total > 0.0 {
            let swap_usage = (swap_total - kib("SwapFree")).max(0.0) / swap_total;
            let state = self.swap_states.state_at_or_above(swap_usage);
            events.push(SolanumEvent::new("swap usage", swap_usage).with_state(state));
        }
        Ok(())
    }
}

/// The source `uptime`, which reports the seconds since boot.
struct UptimeSource;

pub(crate) fn configure_uptime(_: &mut SettingKeys<'_>) -> ConfiguredSource {
    Ok(Box::new(UptimeSource))
}

impl SolanumSource for UptimeSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let text = files::read_text("/proc/uptime")?;
        let first_word = text.split_ascii_whitespace().next().unwrap_or_default();
        let seconds: f64 = first_word.parse().map_err(|_| "/proc/uptime lacks a number")?;
        events.push(SolanumEvent::new("uptime", seconds).with_description(describe_uptime(seconds as u64)));
        Ok(())
    }
}

/// Returns a text such as `Up for 3 days, 04:05:06`.
fn describe_uptime(seconds: u64) -> String {
    let clock = format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / SECONDS_PER_DAY {
        0 => format!("Up for {clock}"),
        days => format!("Up for {days} days, {clock}"),
    }
}
