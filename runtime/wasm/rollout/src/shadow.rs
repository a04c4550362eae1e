//! Runs a candidate on a copy of a processor's traffic, and compares the results.
//!
//! The candidate has its own thread, series table and copy of the state, and no grant that reaches
//! beyond reading this node. When it falls behind, it misses batches and delays nothing.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ccrt_api::ShadowReport;
use ccrt_capabilities::SharedGuestState;
use ccrt_message::{Batch, Message, Row, SeriesTable};
use ccrt_sandbox::{GuestProcessor, GuestSettings};
use ccrt_system::lock;

use crate::ModuleVersion;
use crate::differences::{Outcome, count_difference, differences};

const MAX_WAITING_MESSAGES: usize = 100_000;

/// A candidate, and what it has done in all seats.
pub(crate) struct Shadow {
    pub(crate) version: ModuleVersion,
    report: Mutex<ShadowReport>,
}

impl Shadow {
    pub(crate) fn new(version: ModuleVersion) -> Self {
        Self { version, report: Mutex::default() }
    }

    pub(crate) fn report(&self) -> ShadowReport {
        self.edit().clone()
    }

    fn edit(&self) -> MutexGuard<'_, ShadowReport> {
        lock(&self.report)
    }
}

pub(crate) fn without_effects(mut settings: GuestSettings) -> GuestSettings {
    (settings.grants.commands, settings.grants.http, settings.grants.tcp) = Default::default();
    settings.world.state = settings.world.state.as_ref().map(SharedGuestState::copy);
    settings.name += " (shadow)";
    settings
}

/// The way from one seat to its candidate's thread, which ends with it.
pub(crate) struct Feed {
    shadow: Arc<Shadow>,
    batches: Sender<(Vec<Message>, Outcome)>,
    waiting: Arc<AtomicUsize>,
}

impl Feed {
    pub(crate) fn start(shadow: Arc<Shadow>, settings: &GuestSettings) -> Option<Self> {
        let settings = without_effects(GuestSettings { config: shadow.version.config.clone(), ..settings.clone() });
        let (batches, offered) = mpsc::channel();
        let waiting = Arc::new(AtomicUsize::new(0));
        let feed = Self { shadow: shadow.clone(), batches, waiting: waiting.clone() };
        let run = move || match GuestProcessor::start(shadow.version.module.clone(), settings) {
            Ok(candidate) => compare(candidate, &offered, &waiting, &shadow),
            Err(problem) => shadow.edit().failure = Some(problem.to_string()),
        };
        let started = std::thread::Builder::new().name("shadow".into()).spawn(run);
        started.map_err(|error| feed.shadow.edit().failure = Some(error.to_string())).ok().map(|_| feed)
    }

    pub(crate) fn is_for(&self, shadow: &Arc<Shadow>) -> bool {
        Arc::ptr_eq(&self.shadow, shadow)
    }

    pub(crate) fn offer(&self, input: &Batch, results: &Batch, dropped: &[Row], table: &SeriesTable, busy: Duration) {
        if self.waiting.load(Relaxed) > MAX_WAITING_MESSAGES {
            return self.shadow.edit().missed += input.len() as u64;
        }
        self.waiting.fetch_add(input.len(), Relaxed);
        // If the candidate couldn't start, the report says so.
        let _ = self.batches.send((input.messages(table).collect(), Outcome::of(results, dropped, table, busy)));
    }
}

fn compare(
    mut candidate: GuestProcessor,
    offered: &Receiver<(Vec<Message>, Outcome)>,
    waiting: &AtomicUsize,
    shadow: &Shadow,
) {
    let mut table = SeriesTable::default();
    let mut batch = Batch::default();
    for (input, active) in offered {
        let before = candidate.statistics();
        let mut dropped = Vec::new();
        for message in input.iter() {
            batch.push_message(message, &mut table);
        }
        candidate.process(&mut batch, &mut table, &mut dropped);
        let after = candidate.statistics();
        let own = Outcome::of(&batch, &dropped, &table, after.busy - before.busy);
        let differences = differences(&active, &own);

        let mut report = shadow.edit();
        report.compared += input.len() as u64;
        report.failed += after.failed - before.failed;
        report.busy += own.busy.as_nanos() as u64;
        report.active_busy += active.busy.as_nanos() as u64;
        report.memory = after.memory as u64;
        for (active, candidate) in differences {
            count_difference(&mut report, active, candidate);
        }
        drop(report);
        batch.clear();
        candidate.retire(&table.trim());
        waiting.fetch_sub(input.len(), Relaxed);
    }
}
