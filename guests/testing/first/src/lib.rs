//! A first guest, which exports `messages` alone: it splits a message into one metric per field.

use ccrt_guest::{Config, Field, Guest, Message, Messages, Outcome, Problem};

/// The guest.
pub struct SplitFields;

impl Guest for SplitFields {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self)
    }
}

impl Messages for SplitFields {
    fn message(&mut self, message: Message) -> Outcome {
        let metric = |field: &Field| Message {
            tags: message.tags.clone(),
            ..Message::metric(format!("{}_{}", message.name, field.key), field.value.clone(), message.time)
        };
        if message.fields.len() == 1 {
            Outcome::Keep
        } else {
            Outcome::Replace(message.fields.iter().map(metric).collect())
        }
    }
}

ccrt_guest::export!(SplitFields: Messages);
