//! Holds all alerts of all rules, and the events that wait for the next tick.
//!
//! An *alert* is the state of one rule for one series. Its *identity* is the series' name and tags, so it outlasts the id
//! by which the host knows the series.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ccrt_guest::{Message, Results, Sample, Series, log, tables};

use crate::alert::{AlertChange, WatchedAlert};
use crate::event::{event_for, event_for_removed_rule, listing_row};
use crate::rule::AlertRule;
use crate::{AlertBinding, saved};

/// The most series that one rule watches.
const MAX_ALERTS_PER_RULE: usize = 100_000;

/// The table in which the firing alerts are published.
const LISTING_TABLE: &str = "ccrt.alerts";

/// An alert, as the watchlist and the states of its series share it.
pub(crate) type SharedAlert = Rc<RefCell<WatchedAlert>>;

/// The alerts of all rules.
pub(crate) struct AlertWatchlist {
    /// For each rule, its alerts by their identity.
    alerts: Vec<BTreeMap<String, SharedAlert>>,
    events: Vec<Message>,
    /// True if the published listing may differ from the alerts that are firing.
    is_listing_stale: bool,
    /// True if the alerts differ from the saved ones.
    has_changed: bool,
    has_logged_limit: bool,
}

impl AlertWatchlist {
    /// Loads the saved alerts of `rules`, and resolves those of other rules. Every series' silence begins at `now`.
    pub(crate) fn load(rules: &[AlertRule], now: i64) -> Self {
        let mut saved = saved::load();
        let mut alerts = Vec::new();
        for rule in rules {
            let of_rule = saved.remove(&rule.name).unwrap_or_default().into_iter();
            let share = |alert| Rc::new(RefCell::new(WatchedAlert { silent_since: now, ..alert }));
            alerts.push(of_rule.map(|(identity, alert)| (identity, share(alert))).collect());
        }

        let mut events = Vec::new();
        for (name, of_removed_rule) in &saved {
            for firing in of_removed_rule.values().filter_map(|alert| alert.firing.as_ref()) {
                events.push(event_for_removed_rule(name, firing, now));
            }
        }
        Self { alerts, events, is_listing_stale: true, has_changed: !saved.is_empty(), has_logged_limit: false }
    }

    /// Returns the alert of one rule for `series`, or `None` if the rule watches too many series.
    pub(crate) fn find_or_add(&mut self, rule_index: usize, rule: &AlertRule, series: &Series) -> Option<SharedAlert> {
        let alerts = &mut self.alerts[rule_index];
        let identity = rule.identity_of(series);
        if alerts.len() < MAX_ALERTS_PER_RULE || alerts.contains_key(&identity) {
            return Some(alerts.entry(identity).or_default().clone());
        }

        log::count("unwatched_series", 1);
        if !std::mem::replace(&mut self.has_logged_limit, true) {
            let text = format!("the alert {} watches {MAX_ALERTS_PER_RULE} series, and no further ones", rule.name);
            log::write(log::Level::Error, &text);
        }
        None
    }

    /// Passes a sample that has arrived at `now` to the alert of `binding`.
    #[inline]
    pub(crate) fn observe(&mut self, rule: &AlertRule, binding: &AlertBinding, sample: Sample, is_bad: bool, now: i64) {
        let mut alert = binding.alert.borrow_mut();
        let was_worth_keeping = alert.is_worth_keeping(rule);
        let change = alert.observe(rule, &binding.series, sample, is_bad, now);
        self.has_changed |= alert.is_worth_keeping(rule) != was_worth_keeping;
        if let Some(change) = change {
            self.record(rule, &change);
        }
    }

    /// Fires and expires the alerts whose series are silent, and forgets those that nothing needs.
    pub(crate) fn check_silence(&mut self, rules: &[AlertRule], now: i64) {
        for (index, rule) in rules.iter().enumerate() {
            let mut changes = Vec::new();
            self.alerts[index].retain(|_, shared| {
                let mut alert = shared.borrow_mut();
                changes.extend(alert.check_silence(rule, now));
                Rc::strong_count(shared) > 1 || alert.is_worth_keeping(rule)
            });
            for change in changes {
                self.record(rule, &change);
            }
        }
    }

    #[cold]
    fn record(&mut self, rule: &AlertRule, change: &AlertChange) {
        log::count(if matches!(change, AlertChange::Fired(_)) { "fired" } else { "resolved" }, 1);
        self.events.push(event_for(rule, change));
        self.is_listing_stale = true;
        self.has_changed = true;
    }

    /// Moves the waiting events to `results`, and publishes the firing alerts. Returns true if there was an event.
    pub(crate) fn take_events(&mut self, rules: &[AlertRule], results: &mut Results) -> bool {
        if std::mem::take(&mut self.is_listing_stale) {
            self.publish_listing(rules);
        }
        let has_events = !self.events.is_empty();
        for event in self.events.drain(..) {
            results.push(event);
        }
        has_events
    }

    pub(crate) fn take_has_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Writes the alerts that are worth keeping to the guest's state.
    pub(crate) fn save(&self, rules: &[AlertRule]) {
        let mut borrowed = Vec::new();
        for (rule, alerts) in rules.iter().zip(&self.alerts) {
            borrowed.extend(alerts.iter().map(|(identity, alert)| (rule, identity, alert.borrow())));
        }
        let mut by_rule = saved::AlertsByRule::new();
        for (rule, identity, alert) in borrowed.iter().filter(|(rule, _, alert)| alert.is_worth_keeping(rule)) {
            by_rule.entry(rule.name.as_str()).or_default().insert(identity.as_str(), &**alert);
        }
        saved::save(&by_rule);
    }

    fn publish_listing(&self, rules: &[AlertRule]) {
        let mut rows = Vec::new();
        for (rule, alerts) in rules.iter().zip(&self.alerts) {
            for alert in alerts.values() {
                if let Some(firing) = &alert.borrow().firing {
                    rows.push(listing_row(rows.len().to_string(), &rule.name, firing));
                }
            }
        }
        if let Err(error) = tables::publish(LISTING_TABLE, &rows) {
            log::warn(&format!("the firing alerts can't be listed: {}", error.message));
        }
    }
}
