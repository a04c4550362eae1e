//! Keeps the table `jobs` up to date, on a thread of its own, since reading a job's process can block.
//!
//! Each collector has the table refreshed between its round (one reading) and the rules, so a sample gets the job that
//! was there when it was taken, and a node with a long interval does no work in between. Received messages come at any
//! time, so an agent with a receiver also polls.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ccrt_capabilities::SharedTable;
use ccrt_config::ConfigError;
use ccrt_local_jobs::LocalJobReader;
use ccrt_system::{Host, lock};
use ccrt_table_file::TableRows;

const POLL_PERIOD: Duration = Duration::from_secs(1);

/// The age up to which the table counts as fresh, so that the collectors of one interval share one refresh.
const FRESH_AGE: Duration = Duration::from_millis(100);

/// The longest time for which a refresh delays a round.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// The time after which a refresh that hasn't returned empties the table, since the jobs in it may have ended.
const STUCK_AFTER: Duration = Duration::from_secs(10);

/// The handle to the thread that fills the table `jobs`. The default has no thread until [`start`](Self::start).
#[derive(Clone, Default)]
pub struct JobTableWatcher(Arc<WatcherSignals>);

#[derive(Default)]
struct WatcherSignals {
    state: Mutex<WatcherState>,
    /// The signal to the thread that a refresh is wanted.
    requested: Condvar,
    /// The signal from the thread that a refresh has ended.
    refreshed: Condvar,
}

#[derive(Default)]
struct WatcherState {
    /// The table. `None` means that no thread runs.
    table: Option<SharedTable>,
    /// True if the thread refreshes without being asked.
    polls: bool,
    /// The time since which a refresh has been wanted or in progress. `None` means that the thread is idle.
    busy_since: Option<Instant>,
    /// The end of the latest refresh. `None` means that there has been none.
    refreshed_at: Option<Instant>,
    /// True if the table has been emptied because the refresh in progress is stuck.
    was_emptied: bool,
}

impl JobTableWatcher {
    /// Fills `table`, and keeps it up to date for as long as the process runs.
    pub fn start_polling(table: SharedTable, host: Arc<Host>) -> Result<(), ConfigError> {
        let polls = true;
        Self::default().start(table, host, polls)
    }

    /// Starts the thread unless it runs, says whether it `polls`, and refreshes the table.
    pub(crate) fn start(&self, table: SharedTable, host: Arc<Host>, polls: bool) -> Result<(), ConfigError> {
        let mut state = lock(&self.0.state);
        state.polls = polls;
        if state.table.replace(table.clone()).is_none() {
            let signals = self.0.clone();
            let spawned = std::thread::Builder::new().name("jobs".into()).spawn(move || signals.serve(&table, &host));
            spawned.map_err(|error| ConfigError::new(format!("can't start a thread: {error}")))?;
        }
        state.refreshed_at = None;
        drop(state);
        self.refresh();
        Ok(())
    }

    /// Has the table brought up to date without waiting for that, which usually spares [`refresh`](Self::refresh) its wait.
    pub(crate) fn begin_refresh(&self) {
        let mut state = lock(&self.0.state);
        let is_fresh = state.refreshed_at.is_some_and(|time| time.elapsed() < FRESH_AGE);
        if state.table.is_some() && !is_fresh && state.busy_since.is_none() {
            state.busy_since = Some(Instant::now());
            drop(state);
            self.0.requested.notify_one();
        }
    }

    /// Brings the table up to date, unless that takes too long. Without a thread this does nothing.
    pub(crate) fn refresh(&self) {
        self.begin_refresh();
        let state = lock(&self.0.state);
        let Some(busy_since) = state.busy_since else { return };
        let timeout = MAX_WAIT.saturating_sub(busy_since.elapsed());
        drop(self.0.refreshed.wait_timeout_while(state, timeout, |state| state.busy_since == Some(busy_since)));
    }

    /// Empties the table if a refresh is stuck. This never waits.
    pub(crate) fn empty_if_stuck(&self) {
        let mut state = lock(&self.0.state);
        if state.busy_since.is_some_and(|time| time.elapsed() > STUCK_AFTER)
            && !std::mem::replace(&mut state.was_emptied, true)
            && let Some(table) = &state.table
        {
            let failure = "it is empty, because reading the jobs is blocked";
            tracing::warn!("table {}: {failure}", table.name());
            table.replace(TableRows::default());
            table.set_failure(Some(failure.into()));
        }
    }
}

impl WatcherSignals {
    fn serve(&self, table: &SharedTable, host: &Host) {
        let mut reader = LocalJobReader::new(host.root(), host.hwthreads());
        let mut latest_rows = TableRows::default();
        loop {
            drop(self.wait_for_request(lock(&self.state)));
            let new_rows = reader.refresh();

            let mut state = lock(&self.state);
            if std::mem::take(&mut state.was_emptied) || new_rows.is_some() {
                latest_rows = new_rows.unwrap_or(latest_rows);
                table.replace(latest_rows.clone());
            }
            state.busy_since = None;
            state.refreshed_at = Some(Instant::now());
            drop(state);
            self.refreshed.notify_all();
        }
    }

    /// Waits until a refresh is wanted, or until the next poll.
    fn wait_for_request<'a>(&self, state: MutexGuard<'a, WatcherState>) -> MutexGuard<'a, WatcherState> {
        let is_idle = |state: &mut WatcherState| state.busy_since.is_none();
        if !state.polls {
            return self.requested.wait_while(state, is_idle).unwrap_or_else(PoisonError::into_inner);
        }
        let waited = self.requested.wait_timeout_while(state, POLL_PERIOD, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.busy_since.get_or_insert_with(Instant::now);
        state
    }
}
