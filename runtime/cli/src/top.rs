//! Implements `runtime top`, which shows a running agent's rates, drops, guests, spools and alerts.
//!
//! The table has a row for each *part* of the agent: a collector, a receiver, the router, a sink or a guest (a
//! running WebAssembly module). A *spool* is a sink's queue on disk.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use ccrt_api::{AdminClient, AgentStatus, FiringAlert, OWN_COUNTER_PREFIX, PartKind, PartStatus};
use ccrt_config::ByteSize;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{StyledContent, Stylize};

use crate::agent_connection::AgentConnectionArgs;
use crate::columns::align_columns;
use crate::outcome::CommandOutcome;
use crate::screen::FullScreenTerminal;
use crate::text_io::print;

/// The time from one request for the agent's status to the next.
const POLL_PERIOD: Duration = Duration::from_secs(1);

/// The number of periods over which rates are averaged, since a node's messages come in bursts.
const RATE_WINDOW_PERIODS: usize = 30;

const HEADINGS: [&str; 10] =
    ["KIND", "NAME", "MESSAGES", "PER SECOND", "DROPPED", "FAILED", "BUSY", "MEMORY", "SPOOLED", "STATE"];

/// The arguments of `runtime top`.
#[derive(clap::Args)]
pub(crate) struct TopArgs {
    /// Print the table once, as when the output is no terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    connection: AgentConnectionArgs,
}

/// Shows the table until the user quits, or prints it once with the rates of one period.
pub(crate) fn top(args: &TopArgs) -> Result<CommandOutcome> {
    let client = args.connection.client()?;
    let first_status = client.status()?;
    if args.once || !std::io::stdout().is_terminal() {
        std::thread::sleep(POLL_PERIOD);
        print(&format_page(&first_status, &client.status()?, &firing_alerts(&client)))?;
    } else {
        show_until_quit(&FullScreenTerminal::enter()?, &client, first_status)?;
    }
    Ok(CommandOutcome::Success)
}

/// Redraws the table after each poll and each key. While the agent can't be reached, the last table stays.
fn show_until_quit(screen: &FullScreenTerminal, client: &AdminClient, first_status: AgentStatus) -> Result<()> {
    // The history is never empty.
    let mut history = VecDeque::from([first_status]);
    let mut poll_error: Option<String> = None;
    let mut alerts = firing_alerts(client);
    let mut scrolled_rows = 0_usize;
    loop {
        let table = format_page(&history[0], &history[history.len() - 1], &alerts);
        screen.draw(&screen_lines(&table, poll_error.as_deref(), scrolled_rows))?;

        let has_event = event::poll(POLL_PERIOD)?;
        if !has_event {
            match client.status() {
                Ok(status) => {
                    history.push_back(status);
                    alerts = firing_alerts(client);
                    poll_error = None;
                }
                Err(error) => poll_error = Some(error.to_string()),
            }
            if history.len() > RATE_WINDOW_PERIODS + 1 {
                history.pop_front();
            }
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                KeyCode::Up => scrolled_rows = scrolled_rows.saturating_sub(1),
                // The headings and the last row stay on the screen.
                KeyCode::Down if scrolled_rows + 2 < table.lines().count() => scrolled_rows += 1,
                _ => {}
            }
        }
    }
}

/// Returns a line of help or the error, the table's headings, and its rows. The row of a failing part is red.
fn screen_lines<'a>(table: &'a str, poll_error: Option<&'a str>, scrolled_rows: usize) -> Vec<StyledContent<&'a str>> {
    let title = match poll_error {
        Some(error) => error.red(),
        None => "q quits, and the arrow keys scroll".dim(),
    };
    let mut rows = table.lines();
    let headings = rows.next().unwrap_or_default().reverse();

    let mut lines = vec![title, headings];
    let part_count = rows.clone().take_while(|row| !row.is_empty()).count();
    for (index, row) in rows.enumerate().skip(scrolled_rows) {
        lines.push(if index >= part_count || row.ends_with("  ok") { row.stylize() } else { row.red() });
    }
    lines
}

/// Returns the alerts that are firing. An agent of an earlier release has no such route, and no alerts.
fn firing_alerts(client: &AdminClient) -> Vec<FiringAlert> {
    client.alerts().unwrap_or_default()
}

/// Formats the table of parts, and below it the guests' own counters and the firing alerts if there are any.
fn format_page(earlier: &AgentStatus, latest: &AgentStatus, alerts: &[FiringAlert]) -> String {
    let mut counters = vec![["GUEST", "COUNTER", "COUNT"].map(String::from)];
    for part in &latest.parts {
        for (key, count) in &part.counts {
            let is_untimely = ["late", "early"].contains(&key.as_str()) && *count > 0;
            if let Some(counter) = key.strip_prefix(OWN_COUNTER_PREFIX).or(is_untimely.then_some(key)) {
                counters.push([part.name.clone(), counter.to_owned(), count.to_string()]);
            }
        }
    }
    let mut firing = vec![["FIRING", "FOR", "VALUE", "LABELS"].map(String::from)];
    firing.extend(alerts.iter().map(|alert| format_alert(alert, latest.time)));

    let mut page = format_table(earlier, latest);
    if counters.len() > 1 {
        page += &format!("\n{}", align_columns(&counters));
    }
    if firing.len() > 1 {
        page += &format!("\n{}", align_columns(&firing));
    }
    page
}

/// Returns the cells of one alert. `now` is in nanoseconds since 1970.
fn format_alert(alert: &FiringAlert, now: i64) -> [String; 4] {
    let seconds = (now.saturating_sub(alert.since) / 1_000_000_000).max(0);
    let labels: Vec<_> = alert.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
    [
        alert.name.clone(),
        format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        alert.value.map_or_else(|| "-".into(), |value| value.to_string()),
        labels.join(" "),
    ]
}

/// Formats the parts of `latest` as a table, with their rates since `earlier`.
fn format_table(earlier: &AgentStatus, latest: &AgentStatus) -> String {
    let elapsed_nanoseconds = (latest.time - earlier.time).max(1) as f64;
    let mut parts: Vec<_> = latest.parts.iter().collect();
    parts.sort_by_key(|part| part.kind);

    let mut rows = vec![HEADINGS.map(String::from)];
    for part in parts {
        let earlier_part = earlier.parts.iter().find(|other| other.kind == part.kind && other.name == part.name);
        rows.push(format_row(part, earlier_part, elapsed_nanoseconds));
    }
    align_columns(&rows)
}

/// Returns the cells of one part. `earlier` is that part at the start of the window, or `None` if it wasn't there.
fn format_row(part: &PartStatus, earlier: Option<&PartStatus>, elapsed_nanoseconds: f64) -> [String; 10] {
    let messages = message_count(part);
    let new_messages = messages.saturating_sub(earlier.map_or(0, message_count));
    let messages_per_second = 1e9 * (new_messages as f64 / elapsed_nanoseconds);

    let busy_nanoseconds = part.count("time").saturating_sub(earlier.map_or(0, |earlier| earlier.count("time")));
    let busy_percent = 100.0 * (busy_nanoseconds as f64 / elapsed_nanoseconds);

    let failed = part.count("failed") + part.count("refused") + part.count("lost");
    let memory_counter = if part.kind == PartKind::Sink { "queue_bytes" } else { "memory_bytes" };
    let spool_size = ByteSize(part.count("spool_bytes") as usize);
    [
        part.kind.to_string(),
        part.name.clone(),
        messages.to_string(),
        format!("{messages_per_second:.1}"),
        format_counter(part, "dropped", |count| count.to_string()),
        failed.to_string(),
        format_counter(part, "time", |_| format!("{busy_percent:.1}%")),
        format_counter(part, memory_counter, |bytes| ByteSize(bytes as usize).to_string()),
        format_counter(part, "spooled", |count| format!("{count} ({spool_size})")),
        part.failure.clone().unwrap_or_else(|| "ok".into()),
    ]
}

/// Formats one of a part's counters, or returns a dash if the part has no such counter.
fn format_counter(part: &PartStatus, counter: &str, format: impl FnOnce(u64) -> String) -> String {
    match part.counts.get(counter) {
        Some(&count) => format(count),
        None => "-".into(),
    }
}

/// Returns the number of messages that a part has handled since its start, or the number of a table's changes.
fn message_count(part: &PartStatus) -> u64 {
    match part.kind {
        PartKind::Collector => part.count("messages"),
        PartKind::Router => part.count("collected") + part.count("received") + part.count("aggregated"),
        PartKind::Sink => part.count("delivered"),
        PartKind::Table => part.count("changes"),
        PartKind::Receiver | PartKind::Guest => part.count("received"),
    }
}
