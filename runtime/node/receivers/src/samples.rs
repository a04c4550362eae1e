//! The messages that a receiver makes itself, and the count of those that it couldn't.

use std::fmt::Display;

use ccrt_message::{Message, Number, Series, SeriesBuilder};

use crate::Payload;
use crate::intake::ReceiverContext;

/// The most messages in one submission, so that a large reply needs no large room in the sinks.
const MAX_SUBMISSION: usize = 8192;

/// What one reply or request has yielded.
#[derive(Default)]
pub(crate) struct Samples {
    pub(crate) messages: Vec<Message>,
    refused: u64,
    first_reason: Option<String>,
}

impl Samples {
    /// Adds a metric with the name, tags and meta in `builder`.
    pub(crate) fn add(&mut self, builder: &mut SeriesBuilder, time: i64, value: Number) {
        match builder.field("value", value.value_type()).build() {
            Ok(series) => self.add_to(&series, time, value),
            Err(invalid) => self.refuse(1, invalid),
        }
    }

    /// Adds a sample of `series`, whose type `value` has.
    pub(crate) fn add_to(&mut self, series: &Series, time: i64, value: Number) {
        if value.is_finite() {
            self.messages.push(Message::number(series.clone(), time, value));
        } else {
            self.refuse(1, format_args!("{:.100}: the value is {}", series.name(), value.to_f64()));
        }
    }

    /// Counts samples that can't be used.
    pub(crate) fn refuse(&mut self, count: usize, reason: impl Display) {
        if count > 0 {
            self.refused += count as u64;
            self.first_reason.get_or_insert_with(|| reason.to_string());
        }
    }

    /// Tells the intake of the samples that couldn't be used.
    pub(crate) fn report_refusals(&self, intake: &ReceiverContext) {
        if let Some(reason) = &self.first_reason {
            intake.refuse(self.refused, reason);
        }
    }

    /// Hands the messages over, and waits while the sinks are full.
    pub(crate) async fn deliver(self, intake: &ReceiverContext) {
        self.report_refusals(intake);
        for piece in self.messages.chunks(MAX_SUBMISSION) {
            if intake.submit(Payload::Messages(piece.into()), None).await.is_none() {
                intake.lose(piece.len() as u64);
            }
        }
    }
}

/// A time in milliseconds, as Prometheus has it, in nanoseconds.
pub(crate) fn from_milliseconds(time: i64) -> Result<i64, &'static str> {
    time.checked_mul(1_000_000).ok_or("the timestamp is out of range")
}

/// Runs `work` away from the thread that serves the sockets.
pub(crate) async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())
}
