//! The parts of a message that an expression can read.

/// The part of a message in which an expression or a rule looks up a key: the tags, the meta (labels that describe a
/// series, such as its unit) or the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum MessageSection {
    Tags,
    Meta,
    Fields,
}

/// A reference to a value that an expression reads during evaluation, usually a part of a message.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprInput {
    /// The message's name.
    Name,
    /// The message's time, in seconds since 1970.
    Time,
    /// The message's kind: `metric`, `event`, `log`, `control` or `unknown`.
    Kind,
    /// True if the message has a field `value` that isn't text.
    IsMetric,
    /// The value under a key of a section, or nil if the key is absent.
    Entry(MessageSection, String),
    /// True if the section has the key.
    Has(MessageSection, String),
    /// A whole section, as a map.
    All(MessageSection),
    /// A name that the language doesn't define. The caller's [`ExprScope`](crate::ExprScope) gives its value.
    Free(String),
    /// The sample's value, in an expression that was simplified for one series. The value is never nil or text.
    Sample {
        /// True if the value is a boolean rather than a number.
        boolean: bool,
    },
}
