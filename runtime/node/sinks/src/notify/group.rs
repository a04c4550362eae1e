//! Groups events by their name and status.

use std::collections::HashMap;

use serde_json::Value;

use super::event::{EventLabels, EventStatus, NotifiedEvent};

/// Events with the same name and status, in the order of their arrival. There is at least one.
#[derive(Debug)]
pub(super) struct EventGroup {
    events: Vec<NotifiedEvent>,
}

impl EventGroup {
    /// Returns the fewest groups in whose order each alert still fires and resolves as it did.
    pub(super) fn of(events: Vec<NotifiedEvent>) -> Vec<Self> {
        let mut groups: Vec<Self> = Vec::new();
        let mut positions_by_kind: HashMap<(String, EventStatus), Vec<usize>> = HashMap::new();
        let mut latest_position_of_alert: HashMap<(String, EventLabels), usize> = HashMap::new();
        for event in events {
            let latest = latest_position_of_alert.entry((event.name.clone(), event.labels.clone())).or_default();
            let positions = positions_by_kind.entry((event.name.clone(), event.status)).or_default();
            match positions.get(positions.partition_point(|position| *position < *latest)) {
                Some(&position) => {
                    *latest = position;
                    groups[position].events.push(event);
                }
                None => {
                    *latest = groups.len();
                    positions.push(groups.len());
                    groups.push(Self { events: vec![event] });
                }
            }
        }
        groups
    }

    pub(super) fn events(&self) -> &[NotifiedEvent] {
        &self.events
    }

    pub(super) fn first(&self) -> &NotifiedEvent {
        &self.events[0]
    }

    /// Removes and returns the later half of the events, unless there is only one.
    pub(super) fn split_off_half(&mut self) -> Option<Self> {
        let half = self.events.len() / 2;
        if half == 0 { None } else { Some(Self { events: self.events.split_off(half) }) }
    }

    /// Returns the labels in which all events agree.
    pub(super) fn common_labels(&self) -> EventLabels {
        let mut labels = self.first().labels.clone();
        labels.retain(|key, value| self.events.iter().all(|event| event.labels.get(key) == Some(value)));
        labels
    }

    /// Returns the value that is furthest from zero, or the first event's if none is a number.
    pub(super) fn extreme_value(&self) -> &Value {
        let size = |value: &Value| value.as_f64().map_or(-1.0, f64::abs);
        let mut extreme = &self.first().value;
        for event in &self.events {
            if size(&event.value) > size(extreme) {
                extreme = &event.value;
            }
        }
        extreme
    }

    /// Returns a few words such as `gpu_hot is firing on n01` or `gpu_hot is firing on n01, n02, n03 and 997 more`.
    pub(super) fn headline(&self) -> String {
        const NAMED_HOSTS: usize = 3;

        let first = self.first();
        let mut headline = first.name.clone();
        if first.status != EventStatus::OneOff {
            headline += &format!(" is {}", first.status.word());
        }

        let mut hosts: Vec<&str> = self
            .events
            .iter()
            .filter_map(|event| event.labels.get(ccrt_message::HOST_TAG))
            .map(String::as_str)
            .collect();
        hosts.sort_unstable();
        hosts.dedup();
        if self.events.len() > hosts.len().max(1) {
            headline += &format!(" {} times", self.events.len());
        }
        if !hosts.is_empty() {
            headline += &format!(" on {}", hosts[..hosts.len().min(NAMED_HOSTS)].join(", "));
        }
        if hosts.len() > NAMED_HOSTS {
            headline += &format!(" and {} more", hosts.len() - NAMED_HOSTS);
        }
        headline
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::event::events_of;

    #[test]
    fn an_alert_that_fires_again_does_so_after_it_was_resolved() {
        let events = events_of(
            "hot,hostname=a status=\"resolved\" 1\nhot,hostname=b status=\"firing\" 2\nhot,hostname=c status=\"firing\" 3\n\
             note event=\"x\" 4\nhot,hostname=b status=\"resolved\" 5\nhot,hostname=a status=\"firing\" 6\n\
             hot,hostname=b status=\"firing\" 7\nhot,hostname=d status=\"resolved\" 8\nnote event=\"y\" 9\n",
        );
        let headlines: Vec<_> = EventGroup::of(events).iter().map(EventGroup::headline).collect();
        let expected = [
            "hot is resolved on a, d",
            "hot is firing on a, b, c",
            "note 2 times",
            "hot is resolved on b",
            "hot is firing on b",
        ];
        assert_eq!(headlines, expected);
    }
}
