//! The errors of lines that the reader refuses.

use super::MAX_LINE_BYTES;
use crate::InvalidSeries;

/// A line that the reader refused. The lines before and after it are read as usual.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadLine {
    /// The number of the line in its stream, counted from 1.
    pub line: u64,
    /// The reason for the refusal.
    pub cause: BadLineCause,
}

/// The reason why a line was refused. Text that is quoted from the line is shortened and safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant has its message")]
pub enum BadLineCause {
    #[error("the line is longer than {MAX_LINE_BYTES} bytes")]
    TooLong,
    #[error("byte {position} isn't valid UTF-8; convert the input to UTF-8")]
    NotUtf8 { position: usize },
    #[error("there is no field; expected NAME[,TAG=VALUE...] FIELD=VALUE[,...] [TIME]")]
    NoField,
    #[error("expected {placeholder}=VALUE, found \"{found}\"")]
    NoEquals { placeholder: &'static str, found: String },
    #[error("the value of field \"{key}\" {fault}: \"{value}\"")]
    Value { key: String, value: String, fault: &'static str },
    #[error("the quote that opens field \"{key}\" isn't closed")]
    UnclosedQuote { key: String },
    #[error("\"{found}\" isn't a timestamp between the years 1678 and 2262")]
    Timestamp { found: String },
    #[error("unexpected \"{found}\" after {after}")]
    Unexpected { found: String, after: &'static str },
    #[error(transparent)]
    Series(#[from] InvalidSeries),
}
