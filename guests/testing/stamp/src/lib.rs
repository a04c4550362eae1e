//! A processor for the tests of uploads. It gives each message its label as the tag `by`, and as
//! the field `seen` the number of messages that it and the versions before it have had.

use ccrt_guest::{Config, Guest, Message, Messages, Outcome, Problem, files, state};

/// The guest, which is also its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct Stamp {
    label: String,
    /// Names of messages to treat otherwise.
    drops: String,
    doubles: String,
    traps: String,
    /// A file without which it doesn't start.
    needs: Option<String>,
    seen: i64,
}

impl Guest for Stamp {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        let seen = state::get("seen").and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_le_bytes);
        let stamp = Self { seen, ..config.parse()? };
        assert!(stamp.needs.as_deref().is_none_or(|path| files::read(path).is_ok()));
        Ok(stamp)
    }
}

impl Messages for Stamp {
    fn message(&mut self, message: Message) -> Outcome {
        assert_ne!(message.name, self.traps);
        if message.name == self.drops {
            return Outcome::Drop;
        }
        let copies = 1 + usize::from(message.name == self.doubles);
        let stamped = message.with_tag("by", self.label.as_str()).with_field("seen", self.seen);
        self.seen += 1;
        state::set("seen", &self.seen.to_le_bytes())
            .map_or_else(Outcome::Failed, |()| Outcome::Replace(vec![stamped; copies]))
    }
}

ccrt_guest::export!(Stamp: Messages);
