//! A guest (a WebAssembly module) for testing uploads to a running agent. It stamps each message with the tag `by`,
//! which is its configured label, and with the field `seen`, which counts the messages that it and its earlier
//! versions have stamped.

use ccrt_guest::{Config, Guest, Message, Messages, Outcome, Problem, files, state};

/// The processor that stamps messages. It is deserialized from its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct StampProcessor {
    /// The value of the tag `by`.
    label: String,
    /// The name of the messages to drop.
    drops: String,
    /// The name of the messages to send twice.
    doubles: String,
    /// The name of the messages on which the guest traps.
    traps: String,
    /// A file that the guest must be able to read, or else it traps while starting. `None` checks no file.
    needs: Option<String>,
    /// The number of messages stamped so far. It comes from the guest's state, not its configuration.
    seen: i64,
}

impl Guest for StampProcessor {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let stored = state::get("seen").unwrap_or_default();
        let seen = stored.try_into().map_or(0, i64::from_le_bytes);
        let stamp = Self { seen, ..config.parse()? };
        assert!(stamp.needs.as_deref().is_none_or(|path| files::read(path).is_ok()));
        Ok(stamp)
    }
}

impl Messages for StampProcessor {
    fn message(&mut self, message: Message) -> Outcome {
        assert_ne!(message.name, self.traps);
        if message.name == self.drops {
            return Outcome::Drop;
        }
        let copies = if message.name == self.doubles { 2 } else { 1 };
        let stamped = message.with_tag("by", self.label.as_str()).with_field("seen", self.seen);
        self.seen += 1;
        match state::set("seen", &self.seen.to_le_bytes()) {
            Ok(()) => Outcome::Replace(vec![stamped; copies]),
            Err(reason) => Outcome::Failed(reason),
        }
    }
}

ccrt_guest::export!(StampProcessor: Messages);
