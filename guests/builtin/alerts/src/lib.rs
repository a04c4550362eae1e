//! The router's configuration key `alerts`: events that say when a value has been bad for a while, or is missing.
//!
//! This crate is an ordinary guest (a WebAssembly module that the agent runs), which passes every sample on. Its
//! configuration has that list under `alerts`, and under `table_tags` and `aggregates` where tags come from.
//!
//! Each entry of the list is an `AlertRule`, which has one `WatchedAlert` for each series that it chooses. Samples change
//! those, and ticks send the events. The guest keeps them in its state, so that a reload or a restart sends no
//! event again, and publishes the firing ones as a table, from which the agent lists them.

mod alert;
mod event;
mod identity;
mod rule;
mod saved;
mod watchlist;

use std::error::Error;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use ccrt_expr::{EvalError, Expr, SampleScope};
use ccrt_guest::{Candidate, Config, Decision, Guest, Numbers, Output, Plan, Problem, Results, Sample, Timer, log};

use crate::alert::AlertSubject;
use crate::identity::TagOrigins;
use crate::rule::AlertRule;
use crate::watchlist::{AlertWatchlist, SharedAlert};

const TICK_PERIOD: Duration = Duration::from_millis(500);

/// The processor that watches the router's messages for all entries of `alerts`.
pub struct AlertsGuest {
    rules: Vec<AlertRule>,
    origins: TagOrigins,
    /// The alerts. They are loaded at first need, because during a reload the previous guest still changes the state.
    watchlist: Option<AlertWatchlist>,
    /// The time of the latest tick, in nanoseconds since 1970.
    now: i64,
    /// True once a condition that can't be evaluated has been logged. Later ones are only counted.
    has_logged_failure: bool,
}

/// The state that is kept for one series and one rule that has an alert for it.
pub struct AlertBinding {
    rule_index: usize,
    /// The condition that is true for a bad sample. `None` means that the rule chose the series only with other tags.
    is_bad: Option<Expr>,
    alert: SharedAlert,
    /// The series with all its tags, which become the alert's labels when it fires.
    series: Rc<AlertSubject>,
}

impl Guest for AlertsGuest {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let (rules, origins) = ccrt_settings::read(config, |root| {
            let mut keys = root.keys()?;
            let origins = TagOrigins::read(&mut keys)?;
            let entries = keys.items("alerts")?;
            keys.warn_about_unknown();
            Ok((AlertRule::read_all(&entries, &origins)?, origins))
        })?;
        Ok(Self { rules, origins, watchlist: None, now: wall_time(), has_logged_failure: false })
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
            let is_bad = rule.condition_for(series);
            let alert = if is_bad.is_some() {
                watchlist.find_or_add(rule_index, rule, rule.identity_of(series, &self.origins))
            } else if rule.is_chosen_by_table {
                watchlist.find(rule_index, &rule.identity_of(series, &self.origins))
            } else {
                None
            };
            if let Some(alert) = alert {
                bindings.push(AlertBinding { rule_index, is_bad, alert, series: Rc::new((&**series).into()) });
            }
        }
        if bindings.is_empty() { Decision::Keep } else { Decision::Numbers(bindings.into()) }
    }
}

impl Numbers for AlertsGuest {
    fn sample(&mut self, bindings: &mut Self::State, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        for binding in bindings {
            let is_bad = match &binding.is_bad {
                Some(condition) => self.holds(binding.rule_index, condition, sample),
                None => Some(false),
            };
            let Some(is_bad) = is_bad else { continue };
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

    fn tick(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        self.now = results.time();
        let watchlist = self.watchlist.get_or_insert_with(|| AlertWatchlist::load(&self.rules, self.now));
        watchlist.check_silence(&self.rules, self.now);
        watchlist.tick(&self.rules, results);
        Ok(())
    }

    fn flush(&mut self, results: &mut Results) -> Result<(), Box<dyn Error>> {
        if let Some(watchlist) = &mut self.watchlist {
            watchlist.flush(&self.rules, results);
        }
        Ok(())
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
