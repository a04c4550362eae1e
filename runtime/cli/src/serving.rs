//! The steps that `runtime store` and `runtime server` share, from their start to their stop.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result};
use ccrt_store::StoreUnavailable;
use ccrt_system::UnixAccount;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::outcome::CommandOutcome;
use crate::systemd::notify;

/// The entries of a service's folders that root may have made, and that the account must own.
const STATE_ENTRIES: &[&str] = &[".ccrt", "cache", "modules", "state"];

/// Makes `folders` for `account`, and becomes that account. This does nothing if the process is that account already.
pub(crate) fn drop_privileges<'a>(account: &UnixAccount, folders: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    if !account.differs_from_process() {
        return Ok(());
    }
    for folder in folders {
        account.chown_folder(folder, STATE_ENTRIES).with_context(|| format!("can't make {}", folder.display()))?;
    }
    account.switch_to().context("can't become the configured \"user\" and \"group\"")
}

/// Starts a service that has a metric store in it, and stops it at SIGINT or SIGTERM.
///
/// The outcome is a failure if `stop` fails, which means that the store has written no final checkpoint.
pub(crate) fn serve_until_stopped<T>(
    start: impl FnOnce() -> Result<T>,
    stop: impl FnOnce(T) -> Result<(), StoreUnavailable>,
) -> Result<CommandOutcome> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let service = start()?;
    notify(&[NotifyState::Ready]);

    for signal in signals.forever() {
        if signal != SIGHUP {
            break;
        }
        tracing::warn!("the configuration is read only at the start");
    }
    notify(&[NotifyState::Stopping]);

    // A user who asks twice doesn't want to wait for the checkpoint, and loses nothing by that.
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, Arc::new(AtomicBool::new(true)))?;
    }
    if let Err(failure) = stop(service) {
        tracing::error!("{failure}; the next start reads the log instead");
        return Ok(CommandOutcome::Failure);
    }
    Ok(CommandOutcome::Success)
}
