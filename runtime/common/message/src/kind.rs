//! Classifies messages by the names of their fields, as ClusterCockpit does.

/// The kind of a message, which follows from the names of its fields. If several variants fit, the first counts.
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
