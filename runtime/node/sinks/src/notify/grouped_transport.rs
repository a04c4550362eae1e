//! Sends a batch as one notification for each group of events, and goes on after an outage where it had stopped.

use std::collections::VecDeque;
use std::path::Path;

use super::event::EventDecoder;
use super::group::EventGroup;
use crate::sink_type::RawMetaAsTagsConfig;
use crate::transport::{OutgoingBatch, RefusedMessages, SinkTransport, TransportError};

/// The way in which one type of sink sends a notification.
pub(super) trait NotificationChannel: Send {
    /// The most notifications for one batch. A batch with more groups becomes a single notification.
    const MAX_NOTIFICATIONS: usize;

    /// Tells the channel its sink's name, for the log.
    fn set_sink_name(&mut self, _name: &str) {}

    /// Sends one notification, about one group unless the batch has more than [`Self::MAX_NOTIFICATIONS`].
    fn notify(&mut self, groups: &[EventGroup]) -> Result<(), TransportError>;
}

/// The transport that groups events, and hands them to a channel.
pub(super) struct GroupedTransport<C> {
    channel: C,
    decoder: EventDecoder,
    /// The notifications of the current batch that have had no answer. It is empty between batches.
    pending: VecDeque<Vec<EventGroup>>,
    /// The current batch's messages that have been refused so far.
    refused: RefusedMessages,
}

impl<C: NotificationChannel> GroupedTransport<C> {
    pub(super) fn new(channel: C, meta: RawMetaAsTagsConfig) -> Self {
        Self {
            channel,
            decoder: EventDecoder::new(meta),
            pending: VecDeque::new(),
            refused: RefusedMessages::default(),
        }
    }

    fn begin(&mut self, batch: &OutgoingBatch) {
        let (events, refused) = self.decoder.decode(batch);
        self.refused = refused;
        let groups = EventGroup::of(events);
        if groups.len() > C::MAX_NOTIFICATIONS {
            self.pending.push_back(groups);
        } else {
            self.pending.extend(groups.into_iter().map(|group| vec![group]));
        }
    }

    fn refuse(&mut self, groups: &[EventGroup], reason: String) {
        let count = groups.iter().map(|group| group.events().len() as u64).sum();
        self.refused = std::mem::take(&mut self.refused).plus(RefusedMessages { count, reason });
    }
}

impl<C: NotificationChannel> SinkTransport for GroupedTransport<C> {
    fn attach(&mut self, sink_name: &str, _spool_folder: Option<&Path>) {
        self.channel.set_sink_name(sink_name);
    }

    fn send(&mut self, batch: &OutgoingBatch) -> Result<RefusedMessages, TransportError> {
        // Notifications are left only after an outage, and then this is the same batch.
        if self.pending.is_empty() {
            self.begin(batch);
        }
        while let Some(mut groups) = self.pending.pop_front() {
            match self.channel.notify(&groups) {
                Ok(()) => {}
                // Splitting it to find the offending event could make a thousand notifications of one.
                Err(TransportError::Malformed(reason)) => self.refuse(&groups, reason),
                Err(TransportError::TooLarge(reason)) => match split_off_half(&mut groups) {
                    Some(later_half) => {
                        self.pending.push_front(later_half);
                        self.pending.push_front(groups);
                    }
                    None => self.refuse(&groups, reason),
                },
                Err(outage) => {
                    self.pending.push_front(groups);
                    return Err(outage);
                }
            }
        }
        Ok(std::mem::take(&mut self.refused))
    }
}

/// Removes and returns the later half of a notification, unless that has only one event.
fn split_off_half(groups: &mut Vec<EventGroup>) -> Option<Vec<EventGroup>> {
    match &mut groups[..] {
        [only] => Some(vec![only.split_off_half()?]),
        _ => Some(groups.split_off(groups.len() / 2)),
    }
}
