//! The router's configuration key `alerts`: events that say when a value has been bad for a while, or is missing.
//!
//! This crate is an ordinary guest (a WebAssembly module that the agent runs), which passes every sample on. Its
//! configuration has that list under `alerts`, and under `table_tags` the tags that the router's rules take from tables.
//!
//! Each entry of the list is an `AlertRule`, which has one `WatchedAlert` for each series that it chooses. Samples change
//! those, and the next tick sends the events. The guest keeps them in its state, so that a reload or a restart sends no
//! event again, and publishes the firing ones as a table, from which the agent lists them.

mod alert;
mod event;
mod rule;
mod saved;
mod watchlist;

use std::rc::Rc;
use std::time::{Duration, SystemTime};

use ccrt_expr::{EvalError, Expr, SampleScope};
use ccrt_guest::{
    Candidate, Config, Decision, Guest, Numbers, Output, Plan, Problem, Results, Sample, Timer, log, state,
};
use ccrt_settings::JsonSetting;

use crate::alert::AlertSubject;
use crate::rule::{AlertRule, SeriesConditions};
use crate::watchlist::{AlertWatchlist, SharedAlert};

const TICK_PERIOD: Duration = Duration::from_millis(500);

/// The most ticks for which a change that has caused no event stays unsaved.
const TICKS_BETWEEN_SAVES: u32 = 120;

/// The processor that watches the router's messages for all entries of `alerts`.
pub struct AlertsGuest {
    rules: Vec<AlertRule>,
    /// The alerts. They are loaded at first need, because during a reload the previous guest still changes the state.
    watchlist: Option<AlertWatchlist>,
    /// The time of the latest tick, in nanoseconds since 1970.
    now: i64,
    /// The number of ticks after which the changes are saved. `None` means that there are none.
    ticks_until_save: Option<u32>,
    /// True once a condition that can't be evaluated has been logged. Later ones are only counted.
    has_logged_failure: bool,
}

/// The state that is kept for one series and one rule that has chosen it.
pub struct AlertBinding {
    rule_index: usize,
    conditions: SeriesConditions,
    alert: SharedAlert,
    /// The series with all its tags, which become the alert's labels when it fires.
    series: Rc<AlertSubject>,
}

impl Guest for AlertsGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let rules = ccrt_settings::read(config, |root| {
            let mut keys = root.keys()?;
            let table_tags = keys.optional("table_tags", JsonSetting::scalar_texts)?.unwrap_or_default();
            let entries = keys.items("alerts")?;
            keys.warn_about_unknown();
            AlertRule::read_all(&entries, &table_tags)
        })?;
        Ok(Self { rules, watchlist: None, now: wall_time(), ticks_until_save: None, has_logged_failure: false })
    }
}

impl Plan for AlertsGuest {
    type State = Box<[AlertBinding]>;

    fn plan(&mut self, series: &Candidate) -> Decision<Self::State> {
        if series.number_type().is_none() {
            return Decision::Keep;
        }
        let watchlist = self.watchlist.get_or_insert_with(|| AlertWatchlist::load(&self.rules, wall_time()));
        let mut bindings = Vec::new();
        for (rule_index, rule) in self.rules.iter().enumerate() {
            if let Some(conditions) = rule.conditions_for(series)
                && let Some(alert) = watchlist.find_or_add(rule_index, rule, series)
            {
                bindings.push(AlertBinding { rule_index, conditions, alert, series: Rc::new((&**series).into()) });
            }
        }
        if bindings.is_empty() { Decision::Keep } else { Decision::Numbers(bindings.into()) }
    }
}

impl Numbers for AlertsGuest {
    fn sample(&mut self, bindings: &mut Self::State, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        for binding in bindings {
            if self.holds(binding.rule_index, &binding.conditions.counts, sample) != Some(true) {
                continue;
            }
            let Some(is_bad) = self.holds(binding.rule_index, &binding.conditions.is_bad, sample) else { continue };
            let Some(watchlist) = &mut self.watchlist else { continue };
            watchlist.observe(&self.rules[binding.rule_index], binding, sample, is_bad, self.now);
        }
        Ok(())
    }
}

impl Timer for AlertsGuest {
    fn period(&self) -> Option<Duration> {
        Some(TICK_PERIOD)
    }

    fn tick(&mut self, results: &mut Results) {
        self.now = results.time();
        let watchlist = self.watchlist.get_or_insert_with(|| AlertWatchlist::load(&self.rules, self.now));
        watchlist.check_silence(&self.rules, self.now);
        let has_events = watchlist.take_events(&self.rules, results);

        // Events are saved a tick after they were sent, so that a crash in between repeats one and loses none.
        if watchlist.take_has_changed() {
            let ticks = if has_events { 1 } else { TICKS_BETWEEN_SAVES };
            self.ticks_until_save = Some(self.ticks_until_save.map_or(ticks, |earlier| earlier.min(ticks)));
        }
        match self.ticks_until_save {
            Some(0) => {
                watchlist.save(&self.rules);
                state::save_soon();
                self.ticks_until_save = None;
            }
            Some(ticks) => self.ticks_until_save = Some(ticks - 1),
            None => {}
        }
    }

    fn flush(&mut self, results: &mut Results) {
        if let Some(watchlist) = &mut self.watchlist {
            watchlist.take_events(&self.rules, results);
            watchlist.save(&self.rules);
            state::save_soon();
        }
    }
}

impl AlertsGuest {
    /// Evaluates what remains of a rule's condition for one series. `None` means that it can't be evaluated.
    #[inline]
    fn holds(&mut self, rule_index: usize, condition: &Expr, sample: Sample) -> Option<bool> {
        match condition.holds(&SampleScope(sample)) {
            Ok(holds) => Some(holds),
            Err(error) => {
                self.report_failure(rule_index, error);
                None
            }
        }
    }

    #[cold]
    fn report_failure(&mut self, rule_index: usize, error: EvalError) {
        log::count("failed_conditions", 1);
        if let EvalError::Failed(reason) = error
            && !self.has_logged_failure
        {
            self.has_logged_failure = true;
            log::warn(&format!("the alert {} leaves a sample out: {reason}", self.rules[rule_index].name));
        }
    }
}

/// Returns the nanoseconds since 1970.
fn wall_time() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos().try_into().unwrap_or(i64::MAX)
}

ccrt_guest::export!(AlertsGuest: Plan + Numbers + Timer);
