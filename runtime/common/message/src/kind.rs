//! Classifies messages by the names of their fields, as ClusterCockpit does.

/// ClusterCockpit's kinds of message. A message with several of these fields has the kind that is listed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// A message with the field `value`.
    Metric,
    /// A message with the field `event`.
    Event,
    /// A message with the field `log`.
    Log,
    /// A message with the field `control`.
    Control,
    /// A message that is valid line protocol but has none of those fields.
    Other,
}

impl MessageKind {
    /// Returns the kind of a message, given a test for whether the message has a field with some key.
    pub(crate) fn from_fields(has_field: impl Fn(&str) -> bool) -> Self {
        if has_field("value") {
            Self::Metric
        } else if has_field("event") {
            Self::Event
        } else if has_field("log") {
            Self::Log
        } else if has_field("control") {
            Self::Control
        } else {
            Self::Other
        }
    }
}
