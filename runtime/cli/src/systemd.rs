//! Tells systemd the state of the service, and sends the keep-alive pings that its watchdog expects.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ccrt_agent::AgentHandle;
use ccrt_api::{AgentStatus, PartKind};
use sd_notify::NotifyState;

/// The longest time from one status line to the next.
const STATUS_PERIOD: Duration = Duration::from_secs(30);

/// Sends `states` to systemd. Without systemd this does nothing, and a failure is no reason to stop.
pub(crate) fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

/// Starts a thread that reports on `agent`, if systemd has started this process.
pub(crate) fn start_status_reports(agent: Arc<AgentHandle>) -> io::Result<()> {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return Ok(());
    }
    let period = match sd_notify::watchdog_enabled() {
        Some(timeout) => STATUS_PERIOD.min(timeout / 3),
        None => STATUS_PERIOD,
    };
    thread::Builder::new().name("systemd".into()).spawn(move || report_status(&agent, period))?;
    Ok(())
}

/// Says that the agent is ready once its router answers, and pings the watchdog while the router keeps answering.
fn report_status(agent: &AgentHandle, period: Duration) {
    let mut is_first_report = true;
    while let Some(status) = agent.status() {
        let line = status_line(&status);
        let mut states = vec![NotifyState::Watchdog, NotifyState::Status(&line)];
        if is_first_report {
            states.push(NotifyState::Ready);
            is_first_report = false;
        }
        notify(&states);
        thread::sleep(period);
    }
}

/// Returns the line that `systemctl status` shows: the sinks' counts of messages, and each collector, sink or other
/// part of the agent that fails.
fn status_line(status: &AgentStatus) -> String {
    let delivered = sum_over_sinks(status, "delivered");
    let waiting = sum_over_sinks(status, "queued") + sum_over_sinks(status, "spooled");
    let lost = sum_over_sinks(status, "lost");

    let mut line = format!("{delivered} delivered, {waiting} waiting, {lost} lost");
    for part in &status.parts {
        if part.failure.is_some() {
            line.push_str(&format!("; {} {} fails", part.kind, part.name.escape_debug()));
        }
    }
    line
}

fn sum_over_sinks(status: &AgentStatus, counter: &str) -> u64 {
    status.parts.iter().filter(|part| part.kind == PartKind::Sink).map(|part| part.count(counter)).sum()
}
