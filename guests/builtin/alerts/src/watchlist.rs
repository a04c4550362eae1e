//! Holds all alerts of all rules, and the events that wait for the next tick.
//!
//! An *alert* is the state of one rule for one series. Its *identity* is the series' name and tags, so it outlasts the id
//! by which the host knows the series.
//!
//! An event is saved together with the alerts, and sent a tick later. So a crash may repeat an event, but it never loses
//! one, nor an alert that somebody has been told of.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ccrt_guest::{Results, Sample, log, tables};

use crate::alert::{AlertChange, WatchedAlert};
use crate::event::{AlertEvent, event_for, event_for_removed_rule, listing_row};
use crate::rule::AlertRule;
use crate::{AlertBinding, saved};

/// The most series that one rule watches.
const MAX_ALERTS_PER_RULE: usize = 100_000;

/// The fewest ticks between two saves. They take over a second, within which the host would put off a write.
const MIN_TICKS_BETWEEN_SAVES: u32 = 3;

/// The most ticks for which a change that has caused no event stays unsaved.
const MAX_TICKS_BETWEEN_SAVES: u32 = 120;

/// The table in which the firing alerts are published.
const LISTING_TABLE: &str = "ccrt.alerts";

/// An alert, as the watchlist and the states of its series share it.
pub(crate) type SharedAlert = Rc<RefCell<WatchedAlert>>;

/// The alerts of all rules.
pub(crate) struct AlertWatchlist {
    /// For each rule, its alerts by their identity.
    alerts: Vec<BTreeMap<String, SharedAlert>>,
    unsaved_events: Vec<AlertEvent>,
    /// The events that the next tick sends.
    saved_events: Vec<AlertEvent>,
    /// True if the state has events, which a restart would send again.
    has_events_in_state: bool,
    ticks_since_save: u32,
    /// True if the published listing may differ from the alerts that are firing.
    is_listing_stale: bool,
    /// True if the alerts differ from the saved ones.
    has_changed: bool,
    has_logged_limit: bool,
    has_logged_collision: bool,
}

impl AlertWatchlist {
    /// Loads the saved alerts of `rules`, and resolves those of other rules. Every series' silence begins at `now`.
    pub(crate) fn load(rules: &[AlertRule], now: i64) -> Self {
        let (mut saved, saved_events) = saved::load();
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
        Self {
            alerts,
            unsaved_events: events,
            has_events_in_state: !saved_events.is_empty(),
            saved_events,
            ticks_since_save: MIN_TICKS_BETWEEN_SAVES,
            is_listing_stale: true,
            has_changed: !saved.is_empty(),
            has_logged_limit: false,
            has_logged_collision: false,
        }
    }

    /// Returns one rule's alert with this identity, if it has one.
    pub(crate) fn find(&self, rule_index: usize, identity: &str) -> Option<SharedAlert> {
        self.alerts[rule_index].get(identity).cloned()
    }

    /// Returns one rule's alert with this identity, or `None` if the rule watches too many series.
    pub(crate) fn find_or_add(&mut self, rule_index: usize, rule: &AlertRule, identity: String) -> Option<SharedAlert> {
        let alerts = &mut self.alerts[rule_index];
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
        if alert.collides_with(&binding.series, sample.time) {
            self.report_collision(rule);
        }
        let change = match binding.is_bad {
            Some(_) => alert.observe(rule, &binding.series, sample, is_bad, now),
            None => alert.deselect(now),
        };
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
    fn report_collision(&mut self, rule: &AlertRule) {
        if !std::mem::replace(&mut self.has_logged_collision, true) {
            log::warn(&format!(
                "the alert {} takes two series for one, which differ only in tags from tables; read those tags in \"if\"",
                rule.name
            ));
        }
    }

    #[cold]
    fn record(&mut self, rule: &AlertRule, change: &AlertChange) {
        log::count(if matches!(change, AlertChange::Fired(_)) { "fired" } else { "resolved" }, 1);
        self.unsaved_events.push(event_for(rule, change));
        self.is_listing_stale = true;
        self.has_changed = true;
    }

    /// Sends the events that the previous tick has saved, publishes the firing alerts, and saves what is due.
    pub(crate) fn tick(&mut self, rules: &[AlertRule], results: &mut Results) {
        self.send_saved_events(rules, results);
        self.ticks_since_save = self.ticks_since_save.saturating_add(1);
        let is_urgent = self.has_events_in_state || !self.unsaved_events.is_empty();
        let ticks_to_wait = if is_urgent { MIN_TICKS_BETWEEN_SAVES } else { MAX_TICKS_BETWEEN_SAVES };
        if (is_urgent || self.has_changed) && self.ticks_since_save >= ticks_to_wait {
            self.saved_events = std::mem::take(&mut self.unsaved_events);
            self.save(rules);
        }
    }

    /// Sends all events, and saves the alerts.
    pub(crate) fn flush(&mut self, rules: &[AlertRule], results: &mut Results) {
        self.saved_events.append(&mut self.unsaved_events);
        self.send_saved_events(rules, results);
        self.save(rules);
    }

    fn send_saved_events(&mut self, rules: &[AlertRule], results: &mut Results) {
        if std::mem::take(&mut self.is_listing_stale) {
            self.publish_listing(rules);
        }
        for event in self.saved_events.drain(..) {
            results.push(event.into_message());
        }
    }

    /// Writes `saved_events` and the alerts that are worth keeping to the guest's state.
    fn save(&mut self, rules: &[AlertRule]) {
        self.has_events_in_state = !self.saved_events.is_empty();
        self.has_changed = false;
        self.ticks_since_save = 0;

        let mut borrowed = Vec::new();
        for (rule, alerts) in rules.iter().zip(&self.alerts) {
            borrowed.extend(alerts.iter().map(|(identity, alert)| (rule, identity, alert.borrow())));
        }
        let mut by_rule = saved::AlertsByRule::new();
        for (rule, identity, alert) in borrowed.iter().filter(|(rule, _, alert)| alert.is_worth_keeping(rule)) {
            by_rule.entry(rule.name.as_str()).or_default().insert(identity.as_str(), &**alert);
        }
        saved::save(&by_rule, &self.saved_events);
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
