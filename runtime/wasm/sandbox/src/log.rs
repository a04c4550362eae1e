//! A guest's share of the operator's log.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ccrt_system::lock;

use crate::TestEnvironment;
use crate::bindings::log::Level;

const MAX_LINE_CHARS: usize = 2000;

/// A guest may write this many lines at once, and then one per `REFILL`.
const BURST: u32 = 50;
const REFILL: Duration = Duration::from_secs(6);

/// Lets lines through at a limited rate.
struct Allowance {
    lines: u32,
    refilled: Instant,
    left_out: u64,
}

impl Allowance {
    fn full() -> Self {
        Self { lines: BURST, refilled: Instant::now(), left_out: 0 }
    }

    /// If a line may be written, how many were left out before it.
    fn take(&mut self) -> Option<u64> {
        let earned = self.refilled.elapsed().div_duration_f64(REFILL) as u32;
        self.refilled += REFILL * earned;
        self.lines = self.lines.saturating_add(earned).min(BURST);
        if self.lines == 0 {
            self.left_out += 1;
            return None;
        }
        self.lines -= 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

struct Shared {
    name: String,
    rehearsal: Option<Arc<TestEnvironment>>,
    /// Apart, so that a chatty guest can't hide its faults.
    own: Allowance,
    faults: Allowance,
}

/// Outlives the guest's instances, so that restarting earns no lines.
#[derive(Clone)]
pub(crate) struct GuestLog(Arc<Mutex<Shared>>);

impl GuestLog {
    pub(crate) fn new(name: &str, rehearsal: Option<Arc<TestEnvironment>>) -> Self {
        Self(Arc::new(Mutex::new(Shared {
            name: name.to_owned(),
            rehearsal,
            own: Allowance::full(),
            faults: Allowance::full(),
        })))
    }

    /// Writes what the guest says.
    pub(crate) fn guest_says(&self, level: Level, text: &str) {
        self.write(level, |shared| &mut shared.own, || printable(text));
    }

    /// Writes what the host says about the guest.
    pub(crate) fn host_says(&self, level: Level, text: std::fmt::Arguments<'_>) {
        self.write(level, |shared| &mut shared.faults, || printable(&text.to_string()));
    }

    pub(crate) fn backtrace(&self, frames: &[String]) {
        let lines = || {
            frames.iter().fold("backtrace:".to_owned(), |lines, frame| format!("{lines}\n    at {}", printable(frame)))
        };
        self.write(Level::Debug, |shared| &mut shared.faults, lines);
    }

    fn write(&self, level: Level, allowance: fn(&mut Shared) -> &mut Allowance, text: impl FnOnce() -> String) {
        let shared = &mut *lock(&self.0);
        let is_wanted = level != Level::Debug || shared.rehearsal.is_some() || tracing::enabled!(tracing::Level::DEBUG);
        let line = match is_wanted.then(|| allowance(shared).take()).flatten() {
            None => return,
            Some(0) => text(),
            Some(left_out) => format!("{} ({left_out} earlier lines left out)", text()),
        };
        let name = &shared.name;
        match (&shared.rehearsal, level) {
            (Some(rehearsal), _) => rehearsal.record(line),
            (_, Level::Debug) => tracing::debug!("module {name}: {line}"),
            (_, Level::Info) => tracing::info!("module {name}: {line}"),
            (_, Level::Warn) => tracing::warn!("module {name}: {line}"),
            (_, Level::Error) => tracing::error!("module {name}: {line}"),
        }
    }
}

/// Text from a guest, which must not forge lines or steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().take(MAX_LINE_CHARS).map(|character| if character.is_control() { ' ' } else { character }).collect()
}
