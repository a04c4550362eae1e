//! The source `process`: how many processes match a pattern, and their memory.

use ccrt_guest::{commands, files};
use ccrt_settings::{Keys, Setting};
use regex_lite::Regex;

use crate::event::{Event, Events};
use crate::states::States;
use crate::words::{entry, pattern, signed, size};
use crate::{Configured, Outcome, Source};

/// How many processes the description lists.
const MAX_DESCRIBED: usize = 50;

struct Processes {
    pattern: Regex,
    label: String,
    user: Option<String>,
    min_states: States,
    max_states: States,
}

/// Sizes are in KiB.
struct Process {
    id: u32,
    resident: u64,
    virtual_size: u64,
    command: String,
}

pub(crate) fn configure(keys: &mut Keys<'_>) -> Configured {
    let pattern = pattern(&keys.required("pattern")?)?;
    Ok(Box::new(Processes {
        label: keys.optional("label", Setting::scalar)?.unwrap_or_else(|| pattern.as_str().to_owned()),
        user: keys.optional("user", Setting::scalar)?,
        min_states: States::read(keys, "min-states")?,
        max_states: States::read(keys, "max-states")?,
        pattern,
    }))
}

impl Processes {
    /// Nothing if it doesn't match, or has ended meanwhile.
    fn read(&self, id: u32, owner: Option<u64>) -> Option<Process> {
        let status = || files::read_text(&format!("/proc/{id}/status")).ok();
        let command = match files::read_text(&format!("/proc/{id}/cmdline")).ok()?.trim_end_matches('\0') {
            // As `ps` shows the kernel's threads.
            "" => format!("[{}]", status()?.lines().next()?.strip_prefix("Name:")?.trim()),
            arguments => arguments.replace('\0', " "),
        };
        let status = self.pattern.is_match(&command).then(status)??;
        let effective_user =
            status.lines().find_map(|line| line.strip_prefix("Uid:")?.split_ascii_whitespace().nth(1)?.parse().ok());
        let [resident, virtual_size] = ["VmRSS", "VmSize"].map(|key| entry(&status, key).unwrap_or(0));
        (owner.is_none() || effective_user == owner).then_some(Process { id, resident, virtual_size, command })
    }
}

impl Source for Processes {
    fn collect(&mut self, events: &mut Events<'_>) -> Outcome {
        // `id` knows the site's directory. A user that it doesn't know owns no process.
        let look_up = |user: &String| match user.parse() {
            Ok(number) => Ok(number),
            Err(_) => {
                commands::run("user").map(|id| String::from_utf8_lossy(&id.output).trim().parse().unwrap_or(u64::MAX))
            }
        };
        let owner = self.user.as_ref().map(look_up).transpose()?;
        let mut ids: Vec<u32> = files::list_folder("/proc")?.iter().filter_map(|name| name.parse().ok()).collect();
        ids.sort_unstable();
        let found: Vec<_> = ids.into_iter().filter_map(|id| self.read(id, owner)).collect();

        let describe = |process: &Process| {
            let [resident, virtual_size] =
                [process.resident, process.virtual_size].map(|kibibytes| size(kibibytes.saturating_mul(1024)));
            format!("{} {resident} rss {virtual_size} vsize {:.500}", process.id, process.command)
        };
        let description = found.iter().take(MAX_DESCRIBED).map(describe).collect::<Vec<_>>().join("\n");
        let event = |what: &str, metric: u64| {
            Event::new(format!("process {what}"), signed(metric)).with("process", &self.label)
        };
        let state =
            self.min_states.under(found.len() as f64).unwrap_or_else(|| self.max_states.over(found.len() as f64));
        events.push(event("count", found.len() as u64).state(state).describe(description));
        // In KiB despite their names, as Solanum's dashboards have them.
        events.push(event(
            "resident-set bytes",
            found.iter().map(|process| process.resident).fold(0, u64::saturating_add),
        ));
        events.push(event(
            "virtual-memory bytes",
            found.iter().map(|process| process.virtual_size).fold(0, u64::saturating_add),
        ));
        Ok(())
    }
}
