//! The sources `load`, `memory` and `uptime`, each of which reads one small file.

use ccrt_guest::files;
use ccrt_settings::Keys;

use crate::event::{Event, Events};
use crate::states::States;
use crate::words::entry;
use crate::{Configured, Outcome, Source};

struct Load(States);

pub(crate) fn load(keys: &mut Keys<'_>) -> Configured {
    Ok(Box::new(Load(States::read(keys, "load-states")?)))
}

impl Source for Load {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let line = files::read_text("/proc/loadavg")?;
        let numbers: Vec<f64> = line.split([' ', '/']).map_while(|word| word.trim().parse().ok()).collect();
        let [one, five, fifteen, running, total, ..] = numbers[..] else {
            return Err("/proc/loadavg lacks a number".into());
        };
        let description = format!("Load averages: {one:.2} 1m, {five:.2} 5m, {fifteen:.2} 15m");
        events.push(Event::new("process load", one).state(self.0.over(one)).describe(description));
        events.push(Event::new("process total", total as i64).describe(line.trim()));
        events.push(Event::new("process running", running as i64));
        Ok(())
    }
}

struct Memory {
    usage_states: States,
    swap_states: States,
}

pub(crate) fn memory(keys: &mut Keys<'_>) -> Configured {
    Ok(Box::new(Memory {
        usage_states: States::read(keys, "usage-states")?,
        swap_states: States::read(keys, "swap-states")?,
    }))
}

impl Source for Memory {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let text = files::read_text("/proc/meminfo")?;
        let size = |key| entry(&text, key).unwrap_or(0) as f64;
        let total = size("MemTotal");
        let swap = size("SwapTotal");
        if total == 0.0 {
            return Err("/proc/meminfo lacks MemTotal".into());
        }
        let usage = (total - size("MemFree") - size("Buffers") - size("Cached")).max(0.0) / total;
        events.push(Event::new("memory usage", usage).state(self.usage_states.over(usage)));
        events.push(Event::new("memory buffers", size("Buffers") / total));
        events.push(Event::new(
            "memory cached",
            (size("Cached") + size("SReclaimable") - size("Shmem")).max(0.0) / total,
        ));
        if swap > 0.0 {
            let usage = (swap - size("SwapFree")).max(0.0) / swap;
            events.push(Event::new("swap usage", usage).state(self.swap_states.over(usage)));
        }
        Ok(())
    }
}

struct Uptime;

pub(crate) fn uptime(_: &mut Keys<'_>) -> Configured {
    Ok(Box::new(Uptime))
}

impl Source for Uptime {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        let text = files::read_text("/proc/uptime")?;
        let seconds: f64 = text
            .split_ascii_whitespace()
            .next()
            .and_then(|word| word.parse().ok())
            .ok_or("/proc/uptime lacks a number")?;
        let whole = seconds as u64;
        let days = if whole >= 86_400 { format!("{} days, ", whole / 86_400) } else { String::new() };
        let description = format!("Up for {days}{:02}:{:02}:{:02}", whole / 3600 % 24, whole / 60 % 60, whole % 60);
        events.push(Event::new("uptime", seconds).describe(description));
        Ok(())
    }
}
