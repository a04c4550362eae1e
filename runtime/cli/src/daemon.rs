//! The agent's life as a daemon: signals, and systemd.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::Builder;
use std::time::Duration;

use ccrt_agent::{AgentHandle, RunMode};
use ccrt_api::{AgentStatus, PartKind};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::logging::with_warnings;
use crate::run::read_configuration;

const TIME_TO_KILL_COMMANDS: Duration = Duration::from_millis(200);

/// How often systemd gets a new status line.
const STATUS_PERIOD: Duration = Duration::from_secs(30);

/// By then the first round has been planned and sent.
const TIME_TO_SETTLE: Duration = Duration::from_secs(3);

/// The files that SIGHUP reloads. Without any, it stops the agent.
pub(crate) struct Signals(Option<(signal_hook::iterator::Signals, Vec<PathBuf>)>);

impl Signals {
    /// Call it first, so that a reload during the start ends nothing.
    pub(crate) fn catch_hangups(files: Vec<PathBuf>, mode: RunMode) -> io::Result<Self> {
        outlast_full_files()?;
        let reloads = mode == RunMode::Forever && !files.is_empty();
        Ok(Self(
            reloads.then(|| signal_hook::iterator::Signals::new([SIGHUP])).transpose()?.map(|hangups| (hangups, files)),
        ))
    }

    pub(crate) fn serve(self, control: Arc<AgentHandle>) -> io::Result<()> {
        let mut stops = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
        match self.0 {
            None => stops.add_signal(SIGHUP)?,
            Some((mut hangups, files)) => {
                let control = control.clone();
                Builder::new()
                    .name("reload".into())
                    .spawn(move || hangups.forever().for_each(|_| reload(&files, &control)))?;
            }
        }
        Builder::new().name("signals".into()).spawn(move || {
            let mut stops = stops.forever();
            stops.next();
            notify(&[NotifyState::Stopping]);
            control.stop();
            // Whoever asks twice doesn't want to wait for the sinks.
            let second = stops.next()?;
            ccrt_system::cancel_commands();
            std::thread::sleep(TIME_TO_KILL_COMMANDS);
            Some(signal_hook::low_level::emulate_default_handler(second))
        })?;
        Ok(())
    }
}

fn reload(files: &[PathBuf], control: &AgentHandle) {
    notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
    match with_warnings(|warnings| control.reload(&read_configuration(files, warnings)?)) {
        Ok(()) => tracing::info!("the configuration is reloaded"),
        Err(problem) => tracing::error!("keeping the configuration that runs: {problem}"),
    }
    notify(&[NotifyState::Ready]);
}

/// Soon gives back the memory that only the start has needed. Without a thread for that, it stays.
pub(crate) fn shrink_once_settled() {
    let _ = Builder::new().name("settling".into()).spawn(|| {
        std::thread::sleep(TIME_TO_SETTLE);
        ccrt_system::release_startup_pages();
    });
}

/// Without systemd this does nothing, and a failure is no reason to stop.
pub(crate) fn notify(states: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(states);
}

/// Says when the agent is ready, and feeds the watchdog for as long as its router answers.
pub(crate) fn tell_systemd(control: Arc<AgentHandle>) -> io::Result<()> {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return Ok(());
    }
    let period = sd_notify::watchdog_enabled().map_or(STATUS_PERIOD, |limit| STATUS_PERIOD.min(limit / 3));
    let report = move || {
        let mut ready = Some(NotifyState::Ready);
        while let Some(status) = control.status() {
            let line = status_line(&status);
            notify(
                &[NotifyState::Watchdog, NotifyState::Status(&line)]
                    .into_iter()
                    .chain(ready.take())
                    .collect::<Vec<_>>(),
            );
            std::thread::sleep(period);
        }
    };
    Builder::new().name("systemd".into()).spawn(report).map(drop)
}

fn status_line(status: &AgentStatus) -> String {
    let sum =
        |key| status.parts.iter().filter(|part| part.kind == PartKind::Sink).map(|part| part.count(key)).sum::<u64>();
    let failing = status.parts.iter().filter(|part| part.failure.is_some());
    let failing: String = failing.map(|part| format!("; {} {} fails", part.kind, part.name.escape_debug())).collect();
    format!("{} delivered, {} waiting, {} lost{failing}", sum("delivered"), sum("queued") + sum("spooled"), sum("lost"))
}

/// A file that reaches its size limit is then like a full disk, and ends nothing.
pub(crate) fn outlast_full_files() -> std::io::Result<()> {
    signal_hook::flag::register(SIGXFSZ, Arc::default()).map(drop)
}
