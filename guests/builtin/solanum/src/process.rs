//! The source `process`, which reports how many processes match a pattern, and their memory.
//!
//! A source is a collector of Solanum, a monitoring agent whose configuration ccrt reads. It reports each measurement
//! as an event.

use ccrt_guest::{commands, files};
use ccrt_settings::{JsonSetting, SettingKeys};
use regex_lite::Regex;

use crate::event::{EventWriter, SolanumEvent};
use crate::settings::read_regex;
use crate::source::{ConfiguredSource, SolanumSource, SourceRoundResult};
use crate::states::StateThresholds;
use crate::text::{format_bytes, number_after_key, saturating_i64};

/// The most processes that the description lists.
const MAX_DESCRIBED_PROCESSES: usize = 50;

/// The source `process`, which counts the processes that match a pattern, and adds up their memory.
struct ProcessCountSource {
    /// The regular expression that a process's command line must match.
    pattern: Regex,
    /// The value of the attribute `process`, which is the pattern by default.
    label: String,
    /// The name or id of the user whose processes count, or `None` for all users.
    user: Option<String>,
    /// The states, such as `critical`, for too few processes. They take precedence over `max_states`.
    min_states: StateThresholds,
    /// The states for too many processes.
    max_states: StateThresholds,
}

/// A process that the source counts.
struct MatchedProcess {
    pid: u32,
    resident_kib: u64,
    virtual_kib: u64,
    command_line: String,
}

pub(crate) fn configure(keys: &mut SettingKeys<'_>) -> ConfiguredSource {
    let pattern = read_regex(&keys.required("pattern")?)?;
    Ok(Box::new(ProcessCountSource {
        label: keys.optional("label", JsonSetting::scalar_text)?.unwrap_or_else(|| pattern.as_str().to_owned()),
        user: keys.optional("user", JsonSetting::scalar_text)?,
        min_states: StateThresholds::read(keys, "min-states")?,
        max_states: StateThresholds::read(keys, "max-states")?,
        pattern,
    }))
}

impl SolanumSource for ProcessCountSource {
    fn collect(&mut self, events: &mut EventWriter<'_>) -> SourceRoundResult {
        let wanted_uid = self.wanted_uid()?;
        let mut pids: Vec<u32> = files::list_folder("/proc")?.iter().filter_map(|name| name.parse().ok()).collect();
        pids.sort_unstable();
        let processes: Vec<_> = pids.into_iter().filter_map(|pid| self.read_if_matching(pid, wanted_uid)).collect();

        let count = processes.len() as f64;
        let state =
            self.min_states.state_at_or_below(count).unwrap_or_else(|| self.max_states.state_at_or_above(count));
        let lines: Vec<_> = processes.iter().take(MAX_DESCRIBED_PROCESSES).map(MatchedProcess::describe).collect();
        events.push(
            self.event("process count", processes.len() as u64).with_state(state).with_description(lines.join("\n")),
        );

        let mut resident_kib: u64 = 0;
        let mut virtual_kib: u64 = 0;
        for process in &processes {
            resident_kib = resident_kib.saturating_add(process.resident_kib);
            virtual_kib = virtual_kib.saturating_add(process.virtual_kib);
        }
        // These are in KiB despite their names, as Solanum's dashboards have them.
        events.push(self.event("process resident-set bytes", resident_kib));
        events.push(self.event("process virtual-memory bytes", virtual_kib));
        Ok(())
    }
}

impl ProcessCountSource {
    /// Returns the id of the configured user, or `None` if the processes of all users count.
    fn wanted_uid(&self) -> Result<Option<u64>, ccrt_guest::Error> {
        let Some(user) = &self.user else { return Ok(None) };
        if let Ok(uid) = user.parse() {
            return Ok(Some(uid));
        }
        // The command named `user` runs the program `id`, which knows the site's directory
        // of users. An unknown user gets an id that owns no process.
        let finished = commands::run("user")?;
        let output = String::from_utf8_lossy(&finished.output);
        let uid = output.trim().parse().unwrap_or(u64::MAX);
        Ok(Some(uid))
    }

    /// Reads a process. Returns `None` if it doesn't match, or has ended meanwhile.
    fn read_if_matching(&self, pid: u32, wanted_uid: Option<u64>) -> Option<MatchedProcess> {
        let command_line = read_command_line(pid)?;
        if !self.pattern.is_match(&command_line) {
            return None;
        }
        let status = read_status(pid)?;
        if wanted_uid.is_some() && effective_uid(&status) != wanted_uid {
            return None;
        }
        Some(MatchedProcess {
            pid,
            resident_kib: number_after_key(&status, "VmRSS").unwrap_or(0),
            virtual_kib: number_after_key(&status, "VmSize").unwrap_or(0),
            command_line,
        })
    }

    fn event(&self, service: &str, metric: u64) -> SolanumEvent {
        SolanumEvent::new(service, saturating_i64(metric)).with_attribute("process", &self.label)
    }
}

impl MatchedProcess {
    /// Returns the process's line in the description.
    fn describe(&self) -> String {
        let resident = format_bytes(self.resident_kib.saturating_mul(1024));
        let virtual_size = format_bytes(self.virtual_kib.saturating_mul(1024));
        format!("{} {resident} rss {virtual_size} vsize {:.500}", self.pid, self.command_line)
    }
}

/// Returns a process's arguments with blanks between them. A kernel thread has none, and gets its
/// name in brackets, as `ps` shows it.
fn read_command_line(pid: u32) -> Option<String> {
    let raw = files::read_text(&format!("/proc/{pid}/cmdline")).ok()?;
    let arguments = raw.trim_end_matches('\0');
    if !arguments.is_empty() {
        return Some(arguments.replace('\0', " "));
    }
    let status = read_status(pid)?;
    let name = status.lines().next()?.strip_prefix("Name:")?;
    Some(format!("[{}]", name.trim()))
}

fn read_status(pid: u32) -> Option<String> {
    files::read_text(&format!("/proc/{pid}/status")).ok()
}

/// Returns the second id in the line `Uid:` of a process's status.
fn effective_uid(status: &str) -> Option<u64> {
    status.lines().find_map(|line| {
        let mut ids = line.strip_prefix("Uid:")?.split_ascii_whitespace();
        ids.nth(1)?.parse().ok()
    })
}
