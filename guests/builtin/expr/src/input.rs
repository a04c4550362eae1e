//! The parts of a message that an expression can read.

/// One of the three parts of a message that have keys and values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants explain themselves")]
pub enum MessageSection {
    Tags,
    Meta,
    Fields,
}

/// Something that an expression reads from its scope.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprInput {
    /// The message's name.
    Name,
    /// The message's time, in seconds since 1970.
    Time,
    /// The message's kind: `metric`, `event`, `log`, `control` or `unknown`.
    Kind,
    /// Whether the message has a field `value` that isn't text.
    IsMetric,
    /// The value under a key of a section, or nil if the key is absent.
    Entry(MessageSection, String),
    /// Whether a section has a key.
    Has(MessageSection, String),
    /// A whole section, as a map.
    All(MessageSection),
    /// A name that the language doesn't define. The scope decides what the name means.
    Free(String),
    /// The sample's value, which specializing left open. The value is never nil or text.
    Sample {
        /// Whether the value is a boolean rather than a number.
        boolean: bool,
    },
}
