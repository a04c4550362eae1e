//! What `runtime store` and `runtime server` share, from their start to their stop.

use std::path::Path;

use anyhow::{Context, Result};
use ccrt_pipeline::ProcessContext;
use ccrt_store::StoreUnavailable;
use ccrt_system::UnixAccount;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::Verdict;
use crate::daemon::notify;
use crate::surroundings::surroundings;

pub(crate) fn lasting_surroundings() -> ProcessContext {
    ProcessContext { keeps_state: true, ..surroundings(None) }
}

pub(crate) fn give_folders<'a>(account: &UnixAccount, mut folders: impl Iterator<Item = &'a Path>) -> Result<()> {
    folders.try_for_each(|folder| {
        let given = account.give_folder(folder, &[".ccrt", "cache", "modules", "state"]);
        given.with_context(|| format!("can't make {}", folder.display()))
    })
}

/// Runs what has a store in it, from its start until a signal.
pub(crate) fn serve_until_stopped<T>(
    start: impl FnOnce() -> Result<T>,
    stop: impl FnOnce(T) -> Result<(), StoreUnavailable>,
) -> Result<Verdict> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let service = start()?;
    notify(&[NotifyState::Ready]);
    for _ in signals.forever().take_while(|&signal| signal == SIGHUP) {
        tracing::warn!("the configuration is read only at the start");
    }
    notify(&[NotifyState::Stopping]);
    // Whoever asks twice doesn't want to wait for the checkpoint, and loses nothing by that.
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, std::sync::Arc::new(true.into()))?;
    }
    let stopped =
        stop(service).inspect_err(|failure| tracing::error!("{failure}; the next start reads the log instead"));
    Ok(Verdict::success_if(stopped.is_ok()))
}
