//! One place in the pipeline, and the guest that runs there.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ccrt_api::Release;
use ccrt_capabilities::SharedGuestState;
use ccrt_config::ConfigError;
use ccrt_message::{Batch, Row, SeriesTable};
use ccrt_sandbox::{
    GuestAggregator, GuestCollector, GuestKind, GuestProcessor, GuestSettings, GuestStatistics, Module, OnError,
};
use ccrt_system::now_in_seconds;

use crate::shadow::Feed;
use crate::slot::{Assignment, Requirement};
use crate::{Deployment, ModuleVersion};

/// How long a seat stays empty after its guest couldn't start.
const RETRY: Duration = Duration::from_secs(5);

/// A running guest of any kind.
pub trait RunningGuest: Sized {
    /// Which.
    const KIND: GuestKind;

    /// Starts `module`.
    fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError>;

    /// What it has done so far.
    fn statistics(&self) -> GuestStatistics;
}

macro_rules! guests {
    ($($kind:ident: $guest:ty),*) => {$(
        impl RunningGuest for $guest {
            const KIND: GuestKind = GuestKind::$kind;

            fn start(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
                Self::start(module, settings)
            }

            fn statistics(&self) -> GuestStatistics {
                self.statistics()
            }
        }
    )*};
}
guests!(Processor: GuestProcessor, Aggregator: GuestAggregator, Collector: GuestCollector);

/// A guest, and the slot that may replace it.
pub struct ModuleInstance<G> {
    guest: Option<G>,
    settings: GuestSettings,
    /// Of the guests that were here before.
    past: GuestStatistics,
    tie: Option<Box<DeploymentBinding>>,
}

struct DeploymentBinding {
    slot: Arc<Deployment>,
    _need: Arc<Requirement>,
    /// Of the slot, when the seat last looked.
    revision: Option<u64>,
    release: Option<Release>,
    probation_until: Option<i64>,
    /// Those of the guest that the slot has heard of.
    strikes: u64,
    shadow: Option<Feed>,
    /// Why the configured guest couldn't start, and when to try again.
    outage: Option<(String, Instant)>,
    /// A batch as it came, while its processor is on probation.
    backup: Batch,
}

impl<G: RunningGuest> ModuleInstance<G> {
    /// A seat whose guest never changes.
    pub fn fixed(module: Module, settings: GuestSettings) -> Result<Self, ConfigError> {
        Ok(Self {
            guest: Some(G::start(module, settings.clone())?),
            settings,
            past: GuestStatistics::default(),
            tie: None,
        })
    }

    /// Starts the slot's version. With `is_early`, another seat still works with `state`:
    /// the version is only tried, on a copy, and starts for real when it is first needed.
    pub fn take(slot: Arc<Deployment>, state: SharedGuestState, is_early: bool) -> Result<Self, ConfigError> {
        let need = Arc::new(Requirement(G::KIND, state.clone()));
        slot.add_need(&need);
        let mut settings = slot.settings().clone();
        settings.world.state = Some(if is_early { state.copy() } else { state.clone() });
        let tie = DeploymentBinding {
            slot,
            _need: need,
            revision: None,
            release: None,
            probation_until: None,
            strikes: 0,
            shadow: None,
            outage: None,
            backup: Batch::default(),
        };
        let mut seat = Self { guest: None, settings, past: GuestStatistics::default(), tie: Some(tie.into()) };
        seat.change_over(!is_early)?;
        if let Some(tie) = seat.tie.as_mut().filter(|_| is_early) {
            seat.guest = None;
            seat.settings.world.state = Some(state);
            tie.revision = None;
            tie.shadow = None;
        }
        Ok(seat)
    }

    /// Its name, limits and grants.
    pub fn settings(&self) -> &GuestSettings {
        &self.settings
    }

    /// The version of the upload that runs here, if one does.
    pub fn version(&self) -> Option<u64> {
        Some(self.tie.as_ref()?.release.as_ref()?.version)
    }

    /// What all guests here have done so far.
    pub fn statistics(&self) -> GuestStatistics {
        let mut statistics = self.guest.as_ref().map(G::statistics).unwrap_or_default();
        statistics.add_counts(&self.past);
        statistics
    }

    /// Counts what a guest has done elsewhere as done here.
    pub fn add_counts(&mut self, statistics: &GuestStatistics) {
        self.past.add_counts(statistics);
    }

    /// The guest, unless the slot is empty.
    pub fn guest(&mut self) -> Option<&mut G> {
        if self.guest.is_none() {
            self.follow();
        }
        self.guest.as_mut()
    }

    /// Changes to the slot's present version. Call it where no work is half done.
    #[inline]
    pub fn follow(&mut self) {
        let is_due = |tie: &DeploymentBinding| tie.outage.as_ref().is_some_and(|(_, retry)| Instant::now() >= *retry);
        if self.is_behind() || self.tie.as_deref().is_some_and(is_due) {
            self.catch_up();
        }
    }

    /// Why it is empty, if it shouldn't be.
    pub fn failure(&self) -> Option<&str> {
        Some(&self.tie.as_ref()?.outage.as_ref()?.0)
    }

    #[cold]
    fn catch_up(&mut self) {
        let Some(tie) = &mut self.tie else { return };
        let earlier = tie.outage.take().inspect(|_| tie.revision = None);
        if let (Err(problem), Some(tie)) = (self.change_over(true), &mut self.tie) {
            if earlier.is_none() {
                tracing::error!("module {}: can't start, and will keep trying: {problem}", self.settings.name);
            }
            self.past.faults += 1;
            tie.outage = Some((format!("it can't start: {problem}"), Instant::now() + RETRY));
        }
    }

    /// Tells the slot how a release on probation has done. Call it after each piece of work.
    pub fn review(&mut self) {
        let (Some(tie), Some(guest)) = (&mut self.tie, &self.guest) else { return };
        tie.probation_until.take_if(|until| now_in_seconds() >= *until);
        if let Some(release) = tie.release.as_ref().filter(|_| tie.probation_until.is_some()) {
            let GuestStatistics { faults, failed, .. } = guest.statistics();
            let earlier = std::mem::replace(&mut tie.strikes, faults + failed);
            if tie.strikes > earlier {
                tie.slot.strike(release, tie.strikes - earlier);
            }
        }
    }

    #[inline]
    fn is_behind(&self) -> bool {
        self.tie.as_ref().is_some_and(|tie| tie.revision != Some(tie.slot.revision()))
    }

    /// With `may_reject`, an upload that can't start gives way to the version before it.
    #[cold]
    fn change_over(&mut self, may_reject: bool) -> Result<(), ConfigError> {
        let began = Instant::now();
        while self.is_behind()
            && let Some(tie) = &mut self.tie
        {
            let Assignment { revision, version, shadow, probation_until } = tie.slot.assignment();
            let release = version.as_ref().and_then(|version| version.release.clone());
            let is_same = tie.revision.replace(revision).is_some() && release == tie.release;
            tie.probation_until = probation_until;
            tie.shadow = shadow.filter(|_| G::KIND == GuestKind::Processor).and_then(|shadow| {
                tie.shadow.take().filter(|feed| feed.is_for(&shadow)).or_else(|| Feed::start(shadow, &self.settings))
            });
            if is_same {
                break;
            }
            // The old guest goes first, so that the two never hold memory together.
            self.guest.take().inspect(|old| self.past.add_counts(&old.statistics()));
            tie.release = release;
            tie.strikes = 0;
            let start = |ModuleVersion { module, config, .. }| {
                G::start(module, GuestSettings { config, ..self.settings.clone() })
            };
            match (version.map(start).transpose(), &tie.release) {
                (Ok(guest), _) => self.guest = guest,
                (Err(problem), Some(release)) if may_reject => {
                    tie.slot.reject(release, format!("it can't start: {problem}"))
                }
                (Err(problem), _) => return Err(problem),
            }
            tracing::debug!("module {}: changed over in {:?}", self.settings.name, began.elapsed());
        }
        Ok(())
    }
}

impl ModuleInstance<GuestProcessor> {
    /// As [`GuestProcessor::process`], with the slot's present version. If this batch gets that rolled
    /// back, it is processed again by the version before.
    pub fn process(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        self.follow();
        match (&self.tie, &mut self.guest) {
            (Some(tie), None) if tie.outage.is_some() => {
                self.past.received += batch.len() as u64;
                self.past.failed += batch.len() as u64;
                if self.settings.on_error == OnError::Drop {
                    batch.clear();
                }
            }
            (Some(tie), _) if tie.probation_until.is_some() || tie.shadow.is_some() => {
                self.process_under_watch(batch, table, dropped);
            }
            (_, Some(processor)) => processor.process(batch, table, dropped),
            (_, None) => {}
        }
    }

    fn process_under_watch(&mut self, batch: &mut Batch, table: &mut SeriesTable, dropped: &mut Vec<Row>) {
        let Some(tie) = &mut self.tie else { return };
        tie.backup.copy_from(batch);
        let earlier_drops = dropped.len();
        let before = self.guest.as_ref().map(GuestProcessor::statistics).unwrap_or_default();
        if let Some(processor) = &mut self.guest {
            processor.process(batch, table, dropped);
        }
        self.review();
        let after = self.guest.as_ref().map(GuestProcessor::statistics).unwrap_or_default();
        let must_repeat = after.failed > before.failed && self.is_behind();
        let Some(tie) = &mut self.tie else { return };
        if must_repeat {
            batch.copy_from(&tie.backup);
            dropped.truncate(earlier_drops);
            // This attempt counts for no message.
            self.past.add_counts(&GuestStatistics { faults: after.faults, busy: after.busy, ..before });
            self.guest = None;
            tie.revision = None;
            self.process(batch, table, dropped);
        } else if let Some(feed) = &tie.shadow {
            feed.offer(&tie.backup, batch, &dropped[earlier_drops..], table, after.busy - before.busy);
        }
    }
}
