//! Turns Unix signals into a reload or a stop of the agent.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ccrt_agent::{AgentHandle, RunMode};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::agent_config::read_agent_files;
use crate::logging::with_warnings;
use crate::systemd::notify;

/// The time that running commands get to be killed, before a second stop signal ends the process.
const TIME_TO_KILL_COMMANDS: Duration = Duration::from_millis(200);

/// A holder for the reload signals that arrive while the agent starts, until [`forward_to`](Self::forward_to) can
/// pass signals on to the agent.
pub(crate) struct AgentSignals {
    /// The SIGHUPs that ask for a reload. `None` means that there is nothing to reload, so SIGHUP stops the agent.
    reload_signals: Option<Signals>,
    /// The files that a reload reads.
    config_files: Vec<PathBuf>,
}

impl AgentSignals {
    /// Begins to catch SIGHUP. Call this first, so that a reload during the start doesn't end the process.
    pub(crate) fn catch_reloads(config_files: Vec<PathBuf>, mode: RunMode) -> io::Result<Self> {
        survive_file_size_limit()?;
        let can_reload = mode == RunMode::Forever && !config_files.is_empty();
        let reload_signals = if can_reload { Some(Signals::new([SIGHUP])?) } else { None };
        Ok(Self { reload_signals, config_files })
    }

    /// Starts the threads that reload and stop `agent` on a signal.
    pub(crate) fn forward_to(self, agent: Arc<AgentHandle>) -> io::Result<()> {
        let stop_signals = Signals::new([SIGINT, SIGTERM])?;
        if let Some(mut reload_signals) = self.reload_signals {
            let agent = agent.clone();
            let config_files = self.config_files;
            thread::Builder::new().name("reload".into()).spawn(move || {
                for _ in reload_signals.forever() {
                    reload(&config_files, &agent);
                }
            })?;
        } else {
            stop_signals.add_signal(SIGHUP)?;
        }
        thread::Builder::new().name("signals".into()).spawn(move || stop_on_signal(stop_signals, &agent))?;
        Ok(())
    }
}

/// Stops the agent gracefully at the first signal, and ends the process at the second.
fn stop_on_signal(mut signals: Signals, agent: &AgentHandle) {
    let mut signals = signals.forever();
    signals.next();
    notify(&[NotifyState::Stopping]);
    agent.stop();

    // A user who asks twice doesn't want to wait for the sinks.
    let Some(second_signal) = signals.next() else { return };
    ccrt_system::cancel_commands();
    thread::sleep(TIME_TO_KILL_COMMANDS);
    let _ = signal_hook::low_level::emulate_default_handler(second_signal);
}

/// Reads the files again and gives them to the agent. After an error, the running configuration stays.
fn reload(files: &[PathBuf], agent: &AgentHandle) {
    let mut states = vec![NotifyState::Reloading];
    if let Ok(time) = NotifyState::monotonic_usec_now() {
        states.push(time);
    }
    notify(&states);

    match with_warnings(|warnings| agent.reload(&read_agent_files(files, warnings)?)) {
        Ok(()) => tracing::info!("the configuration is reloaded"),
        Err(error) => tracing::error!("keeping the configuration that runs: {error}"),
    }
    notify(&[NotifyState::Ready]);
}

/// Catches SIGXFSZ, so that a write beyond the limit on a file's size fails instead of ending the process.
pub(crate) fn survive_file_size_limit() -> io::Result<()> {
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    Ok(())
}
